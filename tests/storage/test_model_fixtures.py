"""Files of each format version, written after step 3 of 6. They must never be written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import unfolded_admm as ua
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.slots import SavedSlots
from unfolded_admm.configuration import compose, plain
from unfolded_admm.estimators import ExpectationPropagation
from unfolded_admm.training.run import train

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.filterwarnings("ignore:This observation is outside")
@pytest.mark.parametrize("name", ["model_v1.pt", "checkpoint_v1.ckpt"])
def test_a_version_1_file_still_gives_the_estimate_it_gave(name):
    arguments = dict(np.load(FIXTURES / "model_v1_output.npz"))
    expected = arguments.pop("signal")
    model = ua.load(FIXTURES / name)
    signal = model(ua.Observation(**arguments)).signal.numpy()
    assert np.linalg.norm(signal - expected) < 1e-3 * np.linalg.norm(expected)
    assert model.trained_on["users"] == [8, 8]


def test_a_version_1_checkpoint_still_resumes(tmp_path, capsys):
    last = tmp_path / "checkpoints" / "last.ckpt"
    last.parent.mkdir()
    shutil.copy(FIXTURES / "checkpoint_v1.ckpt", last)
    recipe = torch.load(last, weights_only=True)["unfolded_admm"]["recipe"]
    del recipe["processes"]
    train(OmegaConf.merge(compose("train"), recipe), tmp_path)
    assert "after step 3 of 6" in capsys.readouterr().out
    assert torch.load(last, weights_only=True)["global_step"] == 6
    # Version 0.1.0 ended this run with these weights, so Adam's moments came across too.
    expected = ua.load(FIXTURES / "model_v1_resumed.pt").learned.state_dict()
    torch.testing.assert_close(ua.load(last).learned.state_dict(), expected, rtol=0, atol=2e-4)


def test_a_version_1_state_dict_loads_inside_a_users_module():
    record = torch.load(FIXTURES / "model_v1.pt", weights_only=True)
    own = torch.nn.Sequential(ua.UnfoldedADMM(**record["architecture"]))
    own.load_state_dict({f"0.{name}": weight for name, weight in record["weights"].items()})
    assert torch.equal(
        own[0].learned.logarithms["temperature"], record["weights"]["learned.rows"][:, 6]
    )


@pytest.mark.parametrize("name", ["benchmark", "lmmse", "classical", "classical_tuned", "ep"])
def test_a_version_1_file_of_a_peer_is_that_peer(name):
    arguments = dict(np.load(FIXTURES / "model_v1_output.npz"))
    del arguments["signal"]
    peer = ExpectationPropagation(guard=False) if name == "ep" else ua.load(name)
    signals = [
        estimator(ua.Observation(**arguments)).signal
        for estimator in (peer, ua.load(FIXTURES / f"{name}_v1.pt"))
    ]
    assert torch.equal(*signals)


@pytest.mark.parametrize("name", ["model_v1.pt", "checkpoint_v1.ckpt", "ep_v1.pt"])
def test_a_version_1_file_has_no_guard_until_it_is_asked_for(name, tmp_path):
    model = ua.load(FIXTURES / name)
    for guard in False, True:
        assert model.guard is guard
        ua.save(model, tmp_path / f"{guard}.pt")
        assert ua.load(tmp_path / f"{guard}.pt").guard is guard
        model.guard = True


@pytest.mark.filterwarnings("ignore:This (slot|observation) is outside")
@pytest.mark.parametrize(
    "name", ["model_v2.pt", "checkpoint_v2.ckpt", "model_v3.pt", "model_v4.pt"]
)
def test_a_later_file_still_gives_the_estimates_it_gave(name):
    model, expected = ua.load(FIXTURES / name), np.load(FIXTURES / "model_v2_output.npz")
    arguments = dict(np.load(FIXTURES / "model_v1_output.npz"))
    del arguments["signal"]
    slot = SavedSlots.read(FIXTURES.parents[1] / "captures/fixtures/slot_v1.npz", CaptureOptions())
    for key, heard in {"signal": ua.Observation(**arguments), "slot_signal": slot.batch}.items():
        error = model(heard).signal.numpy() - expected[key]
        assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(expected[key]), key


def test_a_version_2_checkpoint_still_resumes(tmp_path, capsys):
    last = tmp_path / "checkpoints" / "last.ckpt"
    last.parent.mkdir()
    shutil.copy(FIXTURES / "checkpoint_v2.ckpt", last)
    recipe = torch.load(last, weights_only=True)["unfolded_admm"]["recipe"]
    del recipe["processes"]
    train(OmegaConf.create(plain(compose("train", ["output_dir=x"])) | recipe), tmp_path)
    assert "after step 3 of 6" in capsys.readouterr().out
    assert torch.load(last, weights_only=True)["global_step"] == 6


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_version_4_file_keeps_its_radio_and_its_amplifiers():
    model, stored = (
        ua.load(FIXTURES / "model_v4_hardware.pt"),
        np.load(FIXTURES / "model_v4_slot.npz"),
    )
    arguments = {name: stored[name] for name in ("samples", "pilots", "data", "adc_levels")}
    estimate = model(ua.Slot(**arguments, constellation="16qam", prefix=5))
    assert estimate.amplifier_distortion.all()
    error = estimate.signal.numpy() - stored["signal"]
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(stored["signal"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_version_4_file_keeps_the_calibration_of_its_llrs():
    stored, expected = (np.load(FIXTURES / f"model_v4_{name}.npz") for name in ("slot", "llrs"))
    arguments = {name: stored[name] for name in ("samples", "pilots", "data", "adc_levels")}
    slot = ua.Slot(**arguments, constellation="16qam", prefix=5)
    llr = ua.load(FIXTURES / "model_v4_llrs.pt")(slot).llr.numpy()
    assert np.linalg.norm(llr - expected["llr"]) < 3e-3 * np.linalg.norm(llr)


@pytest.mark.parametrize("name", ["model_v1.pt", "ep_v1.pt", "model_v2.pt", "model_v3.pt"])
def test_an_earlier_file_has_no_amplifiers_and_an_ideal_radio(name):
    model = ua.load(FIXTURES / name)
    assert (model.amplifiers, model.radio) == (False, None)
