import csv
import math
from pathlib import Path

import pytest

from unfolded_admm.evaluation.table import read_results, write_results

FIXTURE = Path(__file__).parent / "fixtures" / "results_v1.csv"


def test_version_1_still_reads_and_is_what_is_written(tmp_path):
    rows = read_results(FIXTURE)
    assert [(row["estimator"], row["fronthaul_bits"]) for row in rows] == [
        ("lmmse", math.inf),
        ("lmmse", 2),
    ]
    write_results(tmp_path / "results.csv", rows)
    assert (tmp_path / "results.csv").read_text() == FIXTURE.read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,format_version\n1,2\n", "version 2, newer"), ("a\n1\n", "no format_version"), ("", "no ")],
)
def test_newer_and_foreign_tables_are_refused(tmp_path, text, message):
    (tmp_path / "results.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_results(tmp_path / "results.csv")


@pytest.mark.parametrize("name", ["=1+1", "@a", "-b", "'c", 'd,"e"\nf', "12"])
def test_names_stay_text(tmp_path, name):
    rows = [{"estimator": name, "nmse_db": -1.5}]
    write_results(tmp_path / "results.csv", rows)
    with (tmp_path / "results.csv").open(newline="") as file:
        [written] = csv.DictReader(file)
    assert written["estimator"][0] not in "=+-@"
    assert read_results(tmp_path / "results.csv") == rows
