import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.small_slots import drawn, write_slots
from tests.training.test_command import last, start
from tests.training.test_run import Interrupt, same
from unfolded_admm import cli
from unfolded_admm.captures.collection import Collection
from unfolded_admm.configuration import compose
from unfolded_admm.evaluation.table import read_results
from unfolded_admm.training.files import FileData
from unfolded_admm.training.run import train

SHORT = ["steps=4", "batch=3", "validation_batches=2", "checkpoint_every=2"]
pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the model was trained for")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Slots of two shapes."""
    folder = write_slots(tmp_path_factory.mktemp("site"), drawn(5))
    return write_slots(folder, drawn(5, 1, antennas=2, constellation="qpsk"), name="other")


def run(path, directory, *overrides, callbacks=()):
    keys = ["data=files", f"data.path='{path}'", "model.layers=2", *SHORT, *overrides]
    return train(compose("train", keys), directory, callbacks)


@pytest.mark.parametrize("loss", ["bits", "nmse"])
def test_a_resumed_run_on_files_ends_as_an_unbroken_one(site, tmp_path, loss):
    with pytest.raises(RuntimeError, match="interrupted"):
        run(site, tmp_path / "broken", f"loss={loss}", callbacks=[Interrupt(3)])
    for name in "broken", "whole":
        run(site, tmp_path / name, f"loss={loss}")
    assert same(last(tmp_path / "broken")["state_dict"], last(tmp_path / "whole")["state_dict"])
    assert ua.load(tmp_path / "whole/checkpoints/last.ckpt").for_slots.link_out["softness"].any()


def test_no_step_reads_a_file_that_is_held_back(site, tmp_path, monkeypatch):
    opened, step = set(), FileData.step

    def watched(self, *where):
        read = self.collection.open
        with monkeypatch.context() as patch:
            patch.setattr(self.collection, "open", lambda path: opened.add(path) or read(path))
            return step(self, *where)

    monkeypatch.setattr(FileData, "step", watched)
    run(site, tmp_path, "loss=bits", "batch=8", "steps=2")
    held = set(Collection(site).held_back())
    assert len(held) == 2
    assert opened == set(site.iterdir()) - held


def test_two_processes_train_on_files(site, tmp_path):
    keys = "data=files", f"data.path={site}", "loss=bits", "trainer=ddp", "output_dir=run"
    process = start(*SHORT, *keys, cwd=tmp_path)
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert last(tmp_path / "run")["global_step"] == 4


def test_a_run_is_not_resumed_on_other_files(tmp_path):
    folder = write_slots(tmp_path / "site", drawn(3))
    run(folder, tmp_path / "run", "loss=bits", "steps=1")
    write_slots(folder, drawn(1, 1))
    with pytest.raises(ValueError, match="a training with other files"):
        run(folder, tmp_path / "run", "loss=bits", "steps=1")


def test_a_file_without_the_truth_is_named_before_any_step(tmp_path):
    folder = write_slots(tmp_path / "site", drawn(3))
    write_slots(folder, drawn(1), truths=["clean_signal"], name="bare")
    with pytest.raises(ValueError, match=r"bare0\.npz lacks sent_bits, which the loss bits needs"):
        run(folder, tmp_path / "run", "loss=bits")
    assert not (tmp_path / "run").exists()


def test_one_call_trains_a_copy_with_a_loss_that_reads_an_array_of_its_own(tmp_path):
    folder, model, seen = write_slots(tmp_path / "site", drawn(3)), ua.UnfoldedADMM(2), set()
    for path in folder.iterdir():
        np.savez(path, **np.load(path), worth=0.5)

    def mine(estimate, slot, sent_bits, worth):
        seen.update(worth.flatten().tolist())
        return worth.mean() * ua.losses.bits(estimate, slot, sent_bits)

    keys = {"data": {"path": folder}, "steps": 6, "output_dir": tmp_path / "run"}
    trained = ua.train(init=model, loss=mine, **keys)
    assert seen == {0.5}
    assert same(model.state_dict(), ua.UnfoldedADMM(2).state_dict())
    assert not torch.equal(trained.for_slots.biases, model.for_slots.biases)


def test_an_evaluation_counts_the_errors_that_the_model_makes_on_the_files(tmp_path):
    drops = drawn(3)
    folder = write_slots(tmp_path / "site", drops)
    cli.main(["evaluate", "data=files", f"data.path={folder}", f"output_dir={tmp_path}/scores"])
    rows = {row["estimator"]: row for row in read_results(tmp_path / "scores/results.csv")}
    wrong = (drops.on_data(ua.load("lmmse")(drops.observe()).llr) > 0) != drops.bits
    assert rows["lmmse"]["ber"] == pytest.approx(wrong.float().mean().item(), rel=0.01)
    assert rows["unfolded"]["nmse_db"] < rows["lmmse"]["nmse_db"] - 1
