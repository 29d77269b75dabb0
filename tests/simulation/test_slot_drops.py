from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.estimators.bursts import modulate
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.simulation import Multipath, Simulator, SlotScenario, Stream

NR = simulator_from(compose("evaluate", ["scenario=nr_slot", "channel=multipath"]))


def draw(simulator, drops=3, **fields):
    scenario = replace(simulator.scenario, **fields)
    return replace(simulator, scenario=scenario).draw_slots(drops, Stream.of("test", 0))


def test_the_configs_defaults_are_pythons():
    assert simulator_from(compose("evaluate", ["scenario=paper_slot"])).scenario == SlotScenario()
    assert NR.channel == Multipath()


@pytest.mark.parametrize("simulator", [NR, Simulator(SlotScenario())])
def test_the_spectrum_is_the_bits_and_the_pilots_through_the_rotating_channel(simulator):
    d = draw(simulator, frequency_offset=0.2, constellation="16qam")
    s, grid = d.scenario, d.pilots.numpy().copy()
    grid[:, :, d.data] = modulate(d.bits.numpy())
    in_time = np.fft.ifft(np.einsum("blmnk,blsmk->blsmn", d.response, grid), axis=3)
    time = (s.dft_size + s.prefix) * np.arange(14)[:, None] + np.arange(s.dft_size)
    turns = d.frequency_offset.numpy()[..., None, None] * time / s.dft_size
    expected = np.fft.fft(in_time * np.exp(2j * np.pi * turns)[..., None], axis=3)
    np.testing.assert_allclose(d.spectrum, expected, atol=1e-4 * abs(expected).max())
    np.testing.assert_allclose(d.received.abs().square().mean((2, 3)), d.input_power, rtol=0.1)


def test_the_grids_are_those_of_the_two_scenarios():
    paper, nr = draw(Simulator(SlotScenario())), draw(NR)
    assert paper.data.sum(1).tolist() == [64] * 14
    assert ((paper.pilots != 0).sum(3) == 64).all()
    assert nr.data.sum(1).tolist() == [300, 300, 0, *[300] * 11]
    assert (nr.pilots != 0).sum(3)[0, 0, :, 0].tolist() == [0, 0, 300, *[0] * 11]


def test_each_users_snr_is_within_3_db_of_the_stated_one():
    d = draw(NR, 40, symbols=3)
    snr = d.response[:, :, d.data[0]].abs().square().mean((2, 3)) / d.scenario.noise_power_w
    low, high = (10 * end.log10() for end in snr.aminmax())
    assert 7 <= low < 7.3
    assert 12.7 < high <= 13


def test_a_phase_drifts_by_up_to_the_stated_angle_and_changes_no_other_draw():
    still, drifting = (draw(NR, 60, users=1, symbols=4, phase_drift_deg=a) for a in (0.0, 20.0))
    turn = (drifting.spectrum * still.spectrum.conj()).sum((3, 4)).angle().rad2deg()[:, 0]
    torch.testing.assert_close(turn, turn[:, -1:] * torch.linspace(0, 1, 4), atol=0.01, rtol=0)
    assert 18 < turn.abs().max() <= 20


def test_a_slot_holds_only_what_the_scenario_tells():
    slot = draw(NR, 1, noise_power_known=False).observe()
    assert (slot.noise_power, slot.input_power, slot.response) == (None, None, None)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"pilot_subcarriers": 0}, "needs pilots"),
        ({"pilot_symbols": 14}, "pilot_symbols is 14"),
        ({"pilot_symbols": 2, "first_pilot_symbol": 13}, "first_pilot_symbol is 13"),
        ({"frequency_offset": -1}, "frequency_offset is -1"),
        ({"noise_power_known": "no"}, "true or false"),
        ({"channel_error_db": -10.0}, "estimates the channel"),
    ],
)
def test_a_wrong_field_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        SlotScenario(**fields)
