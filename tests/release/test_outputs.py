"""Model files of commit 4007e8d keep their numbers. The fixtures must never be written again."""

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.release import subclasses
from tests.release.stored import FIXTURES, arguments, assert_close, field, stored

pytestmark = [
    pytest.mark.filterwarnings("ignore::unfolded_admm.estimators.OutsideTrainingWarning"),
    pytest.mark.filterwarnings("ignore::unfolded_admm.estimators.ModelMismatchWarning"),
]

OBSERVATIONS = ["observation_1_bit", "observation_16qam"]
ONE_BIT = ["1_bit", "1_bit_known_noise", "1_bit_known_powers"]
SLOTS = [*ONE_BIT, "offset_and_dc", "prior", "known_channel", "own_data"]
# "decoded" is the slot "prior", with a decoder in the loop.
INPUTS = {
    "unfolded": [*OBSERVATIONS, *SLOTS, "decoded"],
    "unfolded_plain": [*OBSERVATIONS, "prior", "own_data"],
    "classical": ["observation_16qam", "offset_and_dc"],
    "ep": ["observation_1_bit", "1_bit", "offset_and_dc", "known_channel"],
    "ep_on_slots": ["1_bit", "1_bit_known_noise"],
    "own_blocks": [*OBSERVATIONS, "1_bit", "offset_and_dc"],
    "own_projections": ["observation_16qam", "1_bit", "prior"],
    "own_link": ["1_bit", "offset_and_dc", "known_channel"],
    "own_step": ["observation_1_bit", "offset_and_dc"],
}
CASES = [(model, case) for model, cases in INPUTS.items() for case in cases]
# Rounding moves these outputs by up to 1e-5, and the release's kernels were within 3e-5 of them.
TOLERANCE = {"plain": 1e-4, "compiled": 3e-4}


def decoder(llr):
    """Stands in for a code: a bit hears a little of its neighbour in the symbol."""
    return torch.tanh(llr / 4) + 0.2 * torch.tanh(llr.flip(-1) / 4)


def heard(case):
    kind = ua.Observation if case in OBSERVATIONS else ua.Slot
    return kind(**arguments("inputs.npz", case))


@pytest.mark.parametrize("path", TOLERANCE)
@pytest.mark.parametrize(("name", "case"), CASES)
def test_a_stored_model_gives_what_it_gave(name, case, path, as_released):
    model = ua.load(FIXTURES / f"{name}.pt", compiled=path == "compiled")
    if case == "decoded":
        estimate = model(heard("prior"), decoder=decoder, every=6)
    else:
        estimate = model(heard(case))
    for key, expected in stored("outputs.npz", f"{name}/{case}").items():
        assert_close(field(estimate, key), expected, TOLERANCE[path], key)


@pytest.mark.parametrize(("name", "case"), [pair for pair in CASES if "1_bit" in pair[1]])
def test_the_mends_behind_1_bit_adcs_move_a_stored_models_signal_little(name, case):
    signal = ua.load(FIXTURES / f"{name}.pt", compiled=True)(heard(case)).signal.numpy()
    assert_close(signal, stored("outputs.npz", f"{name}/{case}")["signal"], 0.04, "signal")


@pytest.mark.parametrize(
    "name", ["unfolded", "unfolded_plain", "own_blocks", "own_link", "own_step"]
)
def test_a_stored_model_shows_the_layer_values_it_showed(name):
    values = ua.load(FIXTURES / f"{name}.pt").layer_values()
    for key, expected in stored("outputs.npz", f"{name}/layer_values").items():
        np.testing.assert_allclose(values[key], expected, rtol=1e-5, err_msg=key)


@pytest.mark.parametrize("name", ["unfolded", "ep", "ep_on_slots", "own_link"])
def test_a_stored_model_keeps_its_numbers_when_it_is_saved_again(name, tmp_path):
    ua.save(ua.load(FIXTURES / f"{name}.pt"), tmp_path / "again.pt")
    estimate = ua.load(tmp_path / "again.pt")(heard("1_bit"))
    for key, expected in stored("outputs.npz", f"{name}/1_bit").items():
        assert_close(field(estimate, key), expected, TOLERANCE["plain"], key)


@pytest.mark.parametrize(
    ("kind", "own_values"),
    [
        (subclasses.OwnBlocks, ["slot_pull", "slot_shrink"]),
        (subclasses.OwnProjections, []),
        (subclasses.OwnLink, ["slot_noise_margin", "slot_memory"]),
    ],
)
def test_a_subclass_that_is_built_anew_still_learns_its_values(kind, own_values):
    """It takes the present defaults, so its numbers are free."""
    model = kind(layers=3, hidden=2)
    before = model.layer_values()
    model(heard("offset_and_dc")).signal.abs().square().mean().backward()
    torch.optim.Adam(model.parameters(), lr=0.01).step()
    assert all(weight.isfinite().all() for weight in model.parameters())
    for name in own_values:
        assert not torch.equal(model.layer_values()[name], before[name]), name
