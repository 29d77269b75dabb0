"""What the training and the evaluation make of a user's files."""

import json

import numpy as np
import pytest

import unfolded_admm as ua
from tests.small_slots import arguments, drawn, write_slots
from unfolded_admm import cli
from unfolded_admm.captures.collection import Collection
from unfolded_admm.evaluation.files import TRUTHS, FileScores
from unfolded_admm.evaluation.study import Setting
from unfolded_admm.evaluation.table import read_results


def one_file(path, count, changed=lambda bits: bits, name="sent_bits"):
    drops = drawn(count)
    bits = changed(drops.sent_bits[:, 0].float())
    np.savez(path, **arguments(drops, (slice(None), 0)), **{name: bits})
    return path


def test_an_option_that_slots_would_ignore_is_refused(tmp_path):
    path = one_file(tmp_path / "a.npz", 1)
    with pytest.raises(ValueError, match=r"data\.users does not apply to slots"):
        Collection(path, users=7).open(path)


def test_a_link_is_refused_on_files_of_observations(tmp_path):
    for name in "ab":
        cli.main(["simulate", "-o", f"{tmp_path}/{name}.npz"])
    with pytest.raises(ValueError, match="link is set, but the files hold no slots"):
        ua.train(data={"path": tmp_path}, link="tracked", output_dir=tmp_path / "run")


def test_the_digest_covers_the_samples_of_a_sigmf_recording(tmp_path):
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": {"core:datatype": "ci8"}}))
    digests = []
    for samples in b"1234", b"1234", b"1235":
        (tmp_path / "a.sigmf-data").write_bytes(samples)
        digests.append(Collection(tmp_path).digest())
    assert digests[0] == digests[1] != digests[2]


def test_notes_beside_bare_iq_files_are_no_data(tmp_path):
    for name in "a.bin", "README.txt", "README":
        (tmp_path / name).write_bytes(b"1234")
    assert Collection(tmp_path, datatype="ci8").paths == [tmp_path / "a.bin"]


def test_an_evaluation_takes_the_slots_that_a_training_holds_back_of_one_file(tmp_path):
    collection = Collection(one_file(tmp_path / "a.npz", 5), truths=TRUTHS)
    for split, expected in ("train", range(4)), ("validation", range(4, 5)):
        assert FileScores(Setting(), collection, split).items == {tmp_path / "a.npz": expected}


def test_the_shipped_baseline_stops_at_the_same_tolerance(tmp_path):
    setting = Setting(checkpoint="unfolded_plain", tolerance=0.1)
    scores = FileScores(setting, Collection(one_file(tmp_path / "a.npz", 1)), "test")
    assert scores.estimators["unfolded"].tolerance == 0.1


def test_the_bits_of_every_slot_are_checked_before_any_step(tmp_path):
    path = one_file(tmp_path / "a.npz", 3, lambda bits: np.r_[bits[:2], 2 * bits[2:] - 1])
    with pytest.raises(ValueError, match=r"a\.npz, item 2: sent_bits holds other values"):
        ua.train(data={"path": path}, loss="bits", output_dir=tmp_path / "run")


def test_a_missing_or_misspelt_truth_is_named(tmp_path):
    site = write_slots(tmp_path / "site", drawn(2), truths=["sent_bits"])
    one_file(site / "typo.npz", 1, name="sentbits")
    (caution,) = FileScores(Setting(), Collection(site, truths=TRUTHS), "test").cautions()
    assert "sent_bits is missing from 1 of the 3 files" in caution
    assert "typo.npz holds sentbits" in caution
    with pytest.raises(ValueError, match=r"holds sentbits.*recipe=radio"):
        ua.train(data={"path": site}, loss="bits", output_dir=tmp_path / "run")


def test_inverted_bits_and_a_second_adc_get_a_caution(tmp_path):
    right = one_file(tmp_path / "right.npz", 1)
    wrong = one_file(tmp_path / "wrong.npz", 1, lambda bits: 1 - bits)
    assert Collection(right, truths=TRUTHS).cautions() == []
    assert "seem inverted" in Collection(wrong, truths=TRUTHS).cautions()[0]
    assert "coarse already" in Collection(right, adc_bits=3).cautions()[0]

    fine = tmp_path / "fine.npz"
    np.savez(fine, **arguments(drawn(1, adc_bits=8), (0, 0)))
    assert Collection(fine, adc_bits=3).cautions() == []


def test_few_slots_get_a_note_and_an_error_rate_of_at_most_one(tmp_path, capsys):
    path = one_file(tmp_path / "a.npz", 2, lambda bits: np.r_[bits[:1], 1 - bits[1:]])
    keys = "data=files", f"data.path={path}", "compiled=false", f"output_dir={tmp_path}/scores"
    cli.main(["evaluate", *keys])
    said = capsys.readouterr().out
    assert "2 slots or symbols of 1 file, in" in said
    assert "With 2 slots or symbols, a value may lie far outside" in said
    assert {row["ber_high"] for row in read_results(tmp_path / "scores/results.csv")} == {1}
