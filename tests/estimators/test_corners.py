"""Narrow grants and bursts of interference."""

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from benchmarks.corners import Corner, draw, received, wrong_at_the_true_cfo
from unfolded_admm.estimators.diagnostics.causes import Cause
from unfolded_admm.estimators.diagnostics.misfit import _advice
from unfolded_admm.estimators.inputs.llrs import _or_a_guess
from unfolded_admm.estimators.link import aliases, matching

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def drawn(corner, seed):
    return draw(corner, np.random.default_rng(seed))


@pytest.mark.parametrize("name", ["lmmse", "unfolded"])
def test_the_data_tell_the_cfo_from_its_aliases(name, monkeypatch):
    model, corner = ua.load(name, compiled=True), Corner(1, 1, (9.0,), cfo=0.17)
    slots = [drawn(corner, seed) for seed in range(12)]
    assert all(received(model, *slot).sure_and_wrong < 0.01 for slot in slots)
    slots = [slot for slot in slots if wrong_at_the_true_cfo(*slot, corner.cfo) < 0.2]

    def false_offsets():
        return sum(abs(received(model, *slot).cfo - corner.cfo) > 0.05 for slot in slots)

    with_data = false_offsets()
    monkeypatch.setattr(aliases.Peaks, "of", lambda *_: None)
    assert with_data == 0 < false_offsets()


def test_a_doubtful_cfo_mixes_each_bit_with_a_guess():
    llr = torch.tensor([[-40.0, 0.0, 1.5]] * 2)
    mixed = _or_a_guess(llr, torch.tensor([[0.2], [0.0]]))
    torch.testing.assert_close(mixed[0].sigmoid(), 0.8 * llr[0].sigmoid() + 0.1)
    assert torch.equal(mixed[1], llr[1])


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("antennas", "burst"), [(8, (9,)), (8, (5, 6, 7)), (2, (4, 5))])
def test_a_burst_of_interference_leaves_no_sure_and_wrong_bits(antennas, burst, compiled):
    corner = Corner(6, antennas, (15.0, 15.0), constellation="16qam", adc_bits=6, burst=burst)
    slot = drawn(corner._replace(burst_db=15), 11)
    ours, linear = (received(ua.load(n, compiled=compiled), *slot) for n in ("unfolded", "lmmse"))
    assert ours.sure_and_wrong < 0.003
    assert ours.wrong < (0.5 if antennas == 8 else 1) * linear.wrong


def test_a_slot_is_received_alike_beside_one_with_a_burst_and_one_with_an_alias():
    corners = Corner(1, 2, (4.0,), cfo=0.17), Corner(1, 2, (20.0,), burst=(5,), burst_db=10)
    slots = [ua.Slot(**drawn(corner, 3)[0]) for corner in (*corners, Corner(1, 2, (25.0,)))]
    model = ua.load("unfolded")
    for slot, llr in zip(slots, model(ua.collate(slots)).llr, strict=True):
        alone = model(slot).llr
        assert (llr - alone).norm() < 0.01 * alone.norm()


@pytest.mark.parametrize("seed", range(6))
def test_a_silent_users_port_is_not_matched_one_subcarrier_further(seed):
    rng, pilots = np.random.default_rng(seed), torch.zeros(1, 2, 128, 2, dtype=torch.cfloat)
    values = torch.from_numpy(1j ** rng.integers(4, size=(2, 24))).to(torch.cfloat)
    pilots[0, :, 0:48:2, 0] = pilots[0, :, 1:48:2, 1] = values
    y = torch.fft.ifft(pilots[..., 1:], dim=2, norm="ortho")
    y = y + 0.05 * torch.from_numpy(rng.normal(size=(1, 2, 128, 2, 2)) @ [1, 1j]).to(y)
    assert abs(matching.best_offset(y, pilots, (0, 8), 2.0)[0]) < 0.1


def test_pilots_that_match_a_subcarrier_further_are_blamed_on_the_port():
    slot = ua.Slot(**drawn(Corner(), 0)[0], rotations=np.ones(14))
    assert "wrong DMRS port" in _advice(Cause.ROTATIONS, [0], 1.02, slot)
    assert "carrier_hz" in _advice(Cause.ROTATIONS, [0], 0.1, slot)
