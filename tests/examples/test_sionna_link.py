import csv
import runpy
from pathlib import Path

import pytest
import torch

pytest.importorskip("sionna")
EXAMPLE = Path(__file__).parents[2] / "examples" / "sionna_link.py"


@pytest.fixture(scope="module")
def main():
    with torch.random.fork_rng():  # Sionna seeds torch's global generator
        yield runpy.run_path(str(EXAMPLE))["main"]


def block_error_rates(main, directory, arguments):
    main([*arguments.split(), "--output-dir", str(directory)])
    with (directory / "bler.csv").open() as file:
        return {(r["receiver"], float(r["snr_db"])): float(r["bler"]) for r in csv.DictReader(file)}


def test_behind_a_fine_adc_every_receiver_fails_in_noise_and_decodes_without(main, tmp_path):
    rates = block_error_rates(
        main, tmp_path, "--adc-bits 8 --slots 2 --snr-db -15 30 --detector lmmse --estimator lmmse"
    )
    assert len(rates) == 10
    assert rates == {(name, snr_db): float(snr_db < 0) for name, snr_db in rates}
    assert (tmp_path / "sionna_link.png").read_bytes().startswith(b"\x89PNG")


def test_the_shipped_model_saves_blocks_behind_a_coarse_adc(main, tmp_path):
    arguments = "--slots 2 --snr-db 10 --receivers bussgang bussgang+decoder unfolded+decoder"
    rates = block_error_rates(main, tmp_path, arguments)
    assert rates["unfolded+decoder", 10] < rates["bussgang", 10] / 2
    assert rates["unfolded+decoder", 10] < rates["bussgang+decoder", 10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--slots 0", "--slots is 0"),
        ("--snr-db nan", "--snr-db is [nan]"),
        ("--estimator best --slots 1", "neither a known name"),
    ],
)
def test_a_bad_option_gets_one_line(main, tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit):
        block_error_rates(main, tmp_path, arguments)
    assert message in capsys.readouterr().err


def test_earlier_results_are_kept(main, tmp_path, capsys):
    (tmp_path / "bler.csv").write_text("mine")
    with pytest.raises(SystemExit):
        block_error_rates(main, tmp_path, "")
    assert "is not empty" in capsys.readouterr().err
    assert (tmp_path / "bler.csv").read_text() == "mine"
