"""Narrow grants, bursts of interference, and users who are silent or off in frequency."""

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from benchmarks.corners import Corner, draw, received, wrong_at_the_true_cfo
from benchmarks.mismatch import without_guard
from unfolded_admm.estimators.diagnostics.causes import Cause
from unfolded_admm.estimators.diagnostics.misfit import _advice
from unfolded_admm.estimators.inputs.llrs import _or_a_guess
from unfolded_admm.estimators.link import aliases, matching
from unfolded_admm.simulation import Multipath, Scenario, Simulator, SlotScenario, Stream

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
    # Two antennas cannot reject it. There, 1.25 is the benchmark's bound for "clearly behind".
    assert ours.wrong < (0.5 if antennas == 8 else 1.25) * linear.wrong


def test_a_slot_is_received_alike_beside_one_with_a_burst_and_one_with_an_alias():
    corners = Corner(1, 2, (4.0,), cfo=0.17), Corner(1, 2, (20.0,), burst=(5,), burst_db=10)
    slots = [ua.Slot(**drawn(corner, 3)[0]) for corner in (*corners, Corner(1, 2, (25.0,)))]
    model = ua.load("unfolded")
    for slot, llr in zip(slots, model(ua.collate(slots)).llr, strict=True):
        alone = model(slot).llr
        assert (llr - alone).norm() < 0.01 * alone.norm()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("gains", "delay", "offset"),
    [((0, 1), 0, 0.0), ((1, 0), 0, 0.3), ((1, 1), 14, 0.0), ((1, 0.7), 0, 0.75)],
    ids=["silent", "silent with a CFO", "late", "unequal with a large CFO"],
)
def test_one_users_port_is_not_taken_for_the_others(gains, delay, offset, seed):
    rng, pilots = np.random.default_rng(seed), torch.zeros(1, 2, 128, 2, dtype=torch.cfloat)
    values = torch.from_numpy(1j ** rng.integers(4, size=(2, 24))).to(torch.cfloat)
    pilots[0, :, 0:48:2, 0] = pilots[0, :, 1:48:2, 1] = values
    first, second = torch.fft.ifft(pilots, dim=2, norm="ortho").split(1, -1)
    y = gains[0] * first.roll(delay, 2) + gains[1] * second
    y = y * torch.exp(2j * np.pi * offset / 128 * torch.arange(128))[:, None]
    y = y + 0.05 * torch.from_numpy(rng.normal(size=(1, 2, 128, 2, 2)) @ [1, 1j]).to(y)
    assert abs(matching.best_offset(y, pilots, (0, 8), 2.0)[0] - offset) < 0.2


def test_pilots_that_match_a_subcarrier_further_are_blamed_on_the_port():
    slot = ua.Slot(**drawn(Corner(), 0)[0], rotations=np.ones(14))
    assert "wrong DMRS port" in _advice(Cause.ROTATIONS, [0], 1.02, slot)
    assert "wrong DMRS port" in _advice(Cause.ROTATIONS, [0], 1.3, slot)
    assert "carrier_hz" in _advice(Cause.ROTATIONS, [0], 0.1, slot)


@pytest.mark.parametrize("pilot_symbols", [(2,), (2, 11), (2, 7, 11)])
@pytest.mark.parametrize("offset", [0.015, 0.03])
def test_each_user_has_a_cfo_of_its_own(pilot_symbols, offset):
    corner = Corner(4, 4, (20.0, 20.0), pilot_symbols, "16qam", cfo=0.1, own_cfos=(offset, -offset))
    arguments, bits = drawn(corner, 21)
    estimate = ua.load("unfolded", compiled=True)(ua.Slot(**arguments))
    assert ((estimate.llr.numpy()[arguments["data"]] > 0) != bits).mean() < 0.005
    found = estimate.frequency_offset + estimate.phases[-1] / (2 * np.pi * 13 * 137 / 128)
    np.testing.assert_allclose(found, [0.1 + offset, 0.1 - offset], atol=0.005)


@pytest.mark.parametrize("name", ["lmmse", "unfolded"])
@pytest.mark.parametrize("silent", [False, True])
def test_a_silent_user_is_marked_and_costs_the_other_nothing(name, silent):
    arguments, bits = drawn(Corner(6, 4, (15.0, 3.0), silent=silent), 5)
    estimate = ua.load(name, compiled=True)(ua.Slot(**arguments))
    llr = estimate.llr.numpy()[arguments["data"]]
    assert estimate.silent.tolist() == [False, silent]
    assert (abs(llr[:, 1]).max() <= 0.1) == silent
    assert ((llr[:, 0] > 0) != bits[:, 0]).mean() < 0.005


def test_a_weak_burst_at_one_antenna_lowers_only_its_own_symbols_llrs():
    arguments, _ = drawn(Corner(6, 1, (20.0,), burst=(7,), burst_db=-12), 2)
    llr = ua.load("ep", compiled=True)(ua.Slot(**arguments)).llr
    size = llr.abs().sum((1, 2, 3))
    assert size[7] < 0.5 * size[[0, 1, 3, 4, 5, 6, 8, 9, 10, 12, 13]].min()


def test_64_antennas_on_one_prb_make_hardly_an_error():
    corner = Corner(1, 64, (20.0,) * 4, constellation="16qam")
    model = ua.load("unfolded", compiled=True)
    assert np.mean([received(model, *drawn(corner, seed)).wrong for seed in range(4)]) < 0.004


def one_strong_user(seed, **fields):
    scenario = SlotScenario(
        users=1, antennas=4, dft_size=128, prefix=9, data_subcarriers=72, data_layout="adjacent",
        pilot_subcarriers=0, pilot_positions=[2, 11], **fields,
    )  # fmt: skip
    channel = Multipath(45, first_delay=0.5, mean_excess_delay=1, last_delay=8)
    drops = Simulator(scenario, channel).draw_slots(1, Stream.of("test", seed))
    trace = ua.load("unfolded", compiled=True).trace(drops.observe())
    return [ua.metrics.nmse_db(drops.on_data(signal), drops.signal) for signal in trace]


def test_the_gain_is_found_behind_an_adc_that_clips():
    clipped = {"adc_bits": 2, "agc_error_db": 15, "noise_power_known": False}
    # The channel's own step leaves all of these above -22 dB.
    assert np.mean([one_strong_user(seed, **clipped)[-1] for seed in range(4)]) < -30


@pytest.mark.parametrize("seed", range(3))
def test_late_layers_keep_what_early_ones_found_behind_1_bit_adcs(seed):
    nmse = one_strong_user(seed, adc_bits=1)
    assert nmse[-1] < min(nmse) + 2


def test_the_guard_costs_hardly_a_drop_much_behind_1_bit_adcs():
    drops = Simulator(Scenario(constellation="16qam"), importance=1.0).draw(
        400, Stream.of("test", 3)
    )
    model, heard = ua.load("unfolded", compiled=True), drops.observe(1)
    guarded, bare = (
        (one(heard).signal - drops.signal).flatten(1).norm(dim=1)
        for one in (model, without_guard(model))
    )
    loss_db = 20 * (guarded / bare).log10()
    assert (loss_db > 3).sum() <= 1  # about one drop in a thousand does
    assert loss_db.mean() < 0.05


def test_a_loud_users_leak_into_a_silent_ones_channel_is_not_taken_for_data():
    model = ua.load("unfolded", compiled=True)
    slots = (drawn(Corner(1, 64, (20.0, 20.0), silent=True), seed)[0] for seed in range(20, 36))
    assert sum(model(ua.Slot(**slot)).silent[1] for slot in slots) >= 9


def test_learned_llrs_are_saved_truncated_and_absent_from_a_new_model(tmp_path):
    model, slot = ua.load("unfolded"), ua.Slot(**drawn(Corner(1, 2, (30.0,), adc_bits=1), 0)[0])
    ua.save(model.truncated(3), tmp_path / "short.pt")
    short, calibrated = ua.load(tmp_path / "short.pt"), model.truncated(3)(slot).llr
    assert torch.equal(short(slot).llr, calibrated)
    weights = {k: w for k, w in short.state_dict().items() if not k.startswith("for_llrs.")}
    assert len(weights) < len(short.state_dict())
    assert not hasattr(ua.UnfoldedADMM(3), "for_llrs")
    short.load_state_dict(weights)
    assert (short(slot).llr - calibrated).norm() > 0.05 * calibrated.norm()


@pytest.mark.parametrize(("prbs", "antennas", "same"), [(7, 2, True), (8, 2, False), (8, 64, True)])
def test_a_grant_with_few_data_keeps_the_dense_schedule(prbs, antennas, same):
    slot = ua.Slot(**drawn(Corner(prbs, antennas), 0)[0])
    sparse, dense = (ua.load("unfolded", compiled=True).truncated(3) for _ in range(2))
    dense.use_parts(link={"name": "tracked", "schedule": "dense"})
    assert sparse(slot).llr.equal(dense(slot).llr) == same
