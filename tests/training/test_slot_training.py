import pytest
import torch

import unfolded_admm as ua
from tests.estimators.bursts import Burst
from unfolded_admm.estimators import OutsideTrainingWarning, PlainUnfolding

SLOTS = [
    "slots=default",
    "slots.mix.nr_slot.weight=0",
    "slots.mix.paper_slot.weight=0",
    "slots.mix.small_slot.scenario.antennas.weights=[0,1,0,0,0]",
    "slots.batch=1",
    "slots.validation_batches=1",
    "steps=3",
]


def changed(directory):
    """The parts whose weights moved."""
    start = ua.UnfoldedADMM(3).state_dict()
    weights = ua.load(directory / "checkpoints/last.ckpt").state_dict()
    return {name.split(".")[0] for name in start if not torch.equal(start[name], weights[name])}


@pytest.mark.parametrize(
    ("override", "parts"),
    [
        ("slots.only=false", {"learned", "for_slots", "for_links"}),
        ("slots.only=true", {"for_slots", "for_links"}),
        ("slots.mix=null", {"learned"}),
    ],
)
def test_each_kind_of_input_trains_its_own_values(run, tmp_path, override, parts):
    run(tmp_path, *SLOTS, override)
    assert changed(tmp_path) == parts
    trained_on = ua.load(tmp_path / "checkpoints/last.ckpt").trained_on
    assert ("slots" in trained_on, "users" in trained_on) == (
        "for_slots" in parts,
        "learned" in parts,
    )


def test_a_weight_of_zero_on_earlier_layers_is_not_taken_as_unset(run, tmp_path):
    def trained(name, weight):
        run(tmp_path / name, *SLOTS, "slots.only=true", f"slots.earlier_layers_weight={weight}")
        return ua.load(tmp_path / name / "checkpoints/last.ckpt").for_slots.biases

    assert not torch.equal(trained("zero", 0), trained("unset", "null"))


def test_a_model_that_saw_no_slot_says_so(finished):
    with pytest.warns(OutsideTrainingWarning, match="seen no slot"):
        ua.load(finished / "checkpoints/last.ckpt")(ua.Slot(**Burst(symbols=4).arguments))


def test_the_plain_unfolding_trains(run, tmp_path):
    run(tmp_path, "model=unfolded_plain", "model.layers=3", "slots=default")
    before, after = (
        m.layer_values() for m in (ua.load(tmp_path / "checkpoints/last.ckpt"), PlainUnfolding(3))
    )
    assert all((before[name] != after[name]).any() for name in before)
