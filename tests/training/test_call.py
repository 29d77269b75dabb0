"""`ua.train` with a user's own models and losses."""

import warnings
from dataclasses import replace

import pytest
import torch
from omegaconf import OmegaConf

import unfolded_admm as ua
from tests.small_slots import drawn, write_slots
from tests.training.test_run import same
from unfolded_admm.estimators import BussgangLMMSE, Estimator, Prior, TrackedLink
from unfolded_admm.training import run
from unfolded_admm.training.loss import Loss
from unfolded_admm.training.own_code import own_code


class Scaled(Estimator, name="scaled LMMSE"):
    def __init__(self):
        super().__init__()
        self.scale, self.linear = torch.nn.Parameter(torch.ones(())), BussgangLMMSE()

    def forward(self, given):
        estimate = self.linear(given)
        return replace(estimate, signal=estimate.signal * self.scale)


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "save_figure", lambda *_: None)
    monkeypatch.setattr(run, "imread", lambda _: torch.zeros(1, 1, 3).numpy())
    site = write_slots(tmp_path / "site", drawn(2))
    usual = {"data": {"path": site}, "loss": "bits", "steps": 2, "batch": 1, "compiled": False}
    return lambda *texts, **keys: ua.train(*texts, output_dir=tmp_path / "run", **usual | keys)


def test_frozen_weights_stay_frozen_when_a_run_resumes(train, tmp_path):
    model = ua.UnfoldedADMM(2)
    model.for_slots.requires_grad_(False)
    train("+trainer.max_steps=1", init=model)
    train(init=model)
    last = ua.load(tmp_path / "run/checkpoints/last.ckpt")
    assert same(last.for_slots.state_dict(), model.for_slots.state_dict())
    assert not same(last.state_dict(), model.state_dict())


def test_an_estimator_without_layers_is_trained(train, tmp_path):
    train(init=Scaled(), loss="nmse")
    assert ua.load(tmp_path / "run/checkpoints/last.ckpt").scale != 1


def test_the_config_names_the_model_and_the_loss_that_were_passed(train, tmp_path):
    def mine(estimate, slot, sent_bits):
        return ua.losses.bits(estimate, slot, sent_bits)

    train(init=ua.UnfoldedADMM(1), loss=mine)
    config = OmegaConf.load(tmp_path / "run/config.yaml")
    assert (config.model.layers, config.loss) == (1, "mine")
    assert config.init.startswith("a model with the digest")


def test_a_part_as_an_object_is_refused_with_the_cure(train):
    with pytest.raises(ValueError, match=r"link is an object.*pass that model as init"):
        train(link=TrackedLink())


def test_a_run_is_not_resumed_with_another_loss_of_the_same_name(train, capsys):
    pair = lambda e, slot: e.llr.square().mean(), lambda e, slot: e.llr.abs().mean()
    for _ in range(2):
        train("model.layers=1", loss=pair[0])
    assert "To train anew" in capsys.readouterr().out
    with pytest.raises(ValueError, match="other code in the loss <lambda>"):
        train("model.layers=1", loss=pair[1])


def test_the_digests_tell_an_edited_part_from_one_that_is_defined_again():
    def digests(state):
        scope = {"Prior": Prior, "__name__": "notebook"}
        exec(f"class Edited(Prior):\n def next_state(self, p, s, v, layer): return {state}", scope)
        return own_code(ua.UnfoldedADMM(1, prior="Edited"), Loss("bits"))

    assert list(digests(1)) == ["the class Edited"]
    assert digests(1) == digests(1) != digests(2)


def test_a_training_does_not_warn_of_its_own_validation_data(train):
    model = ua.UnfoldedADMM(1)
    model.trained_on = {k: v for k, v in ua.load("unfolded").trained_on.items() if k != "slots"}
    with warnings.catch_warnings(action="error", category=ua.estimators.OutsideTrainingWarning):
        train(init=model)


SMALL_SLOTS = [
    f"slots.mix.{part}.weight=0"
    for part in ("paper_slot", "cell", "narrow_cell", "nr_slot", "small_slot")
] + ["slots.mix.corner.scenario.antennas=2"]


def test_the_llrs_are_calibrated_and_all_other_weights_stay(tmp_path, capsys):
    start = ua.UnfoldedADMM(3)
    for values in start.for_slots.logarithms.values():
        values.data += 0.01
    model = ua.train("recipe=llrs", *SMALL_SLOTS, init=start, steps=8, output_dir=tmp_path)
    weights = model.state_dict()
    assert all(torch.equal(weights.pop(name), w) for name, w in start.state_dict().items())
    assert all(name.startswith("for_llrs.") for name in weights)
    assert weights["for_llrs.user_out.llr_gain"].any()
    assert "Cross-entropy on other slots" in capsys.readouterr().out
    with pytest.raises(ValueError, match="earlier result"):
        ua.train("recipe=llrs", output_dir=tmp_path)


@pytest.mark.parametrize(
    ("override", "named"),
    [("batch=3", "batch is not used"), ("slots.depth=3", "slots.depth"), ("init=ep", "Only the")],
)
def test_a_calibration_names_what_it_cannot_use(override, named, tmp_path):
    with pytest.raises(ValueError, match=named):
        ua.train("recipe=llrs", override, output_dir=tmp_path)
