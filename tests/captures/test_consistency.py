import numpy as np
import pytest
import torch

import unfolded_admm as ua
from benchmarks.consistency import FAULTS, any_correct_capture, draw
from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.simulation.channels import Rayleigh
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.uplink import Simulator


def capture_of(**fields):
    return draw(Simulator(Scenario(**fields)), 4, seed=0)


def said(capture):
    return "".join(check_consistency(ua.Observation(**capture)))


@pytest.mark.parametrize("seed", range(25))
def test_quiet_on_a_mix_of_correct_captures(seed):
    assert said(any_correct_capture(seed)[0]) == ""


@pytest.mark.parametrize(
    "fields",
    [
        {"adc_bits": 1, "snr_shift_db": 30, "users": 1},
        {"adc_bits": 1, "pilot_subcarriers": 0},
        {"snr_shift_db": -50},
        {"channel_error_db": -5},
    ],
)
def test_quiet_on_hard_correct_captures(fields):
    assert said(capture_of(**fields)) == ""


def test_quiet_on_one_bit_samples_that_are_plain_signs():
    capture = capture_of(adc_bits=1)
    signs = np.sign(capture["samples"].real) + 1j * np.sign(capture["samples"].imag)
    assert said(capture | {"samples": signs, "adc_levels": [-1, 1]}) == ""


def test_quiet_on_a_slightly_imperfect_description():
    capture = capture_of(channel_error_db=-25)
    assert said(capture | {"channel_error": 0, "noise_power": capture["noise_power"] * 1.25}) == ""


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(fault):
    capture, (change, words) = capture_of(), FAULTS[fault]
    assert words in said(capture | change(capture))


@pytest.mark.parametrize("fault", ["taps conjugated", "two antennas swapped", "samples one late"])
def test_faults_are_named_behind_one_bit(fault):
    capture, (change, words) = capture_of(adc_bits=1), FAULTS[fault]
    assert words in said(capture | change(capture))


@pytest.mark.parametrize("constellation", ["bpsk", "qpsk", "16qam"])
def test_without_pilots_the_constellation_shows_a_delay(constellation):
    capture = capture_of(pilot_subcarriers=0, constellation=constellation, users=2, symbols=4)
    assert "come 3 earlier" in said(capture | {"samples": np.roll(capture["samples"], -3, -2)})


def test_the_order_of_many_antennas_is_recovered():
    capture = draw(Simulator(Scenario(antennas=8, users=2), Rayleigh()), 4, seed=0)
    order = np.array([2, 0, 1, 3, 7, 5, 6, 4])
    warning = said(capture | {"samples": capture["samples"][..., order]})
    assert str(order.argsort().tolist()) in warning


def test_other_mistakes():
    capture = capture_of(pilot_subcarriers=0)
    assert "--index-base" in said(capture | {"data_subcarriers": capture["data_subcarriers"] + 1})
    offset = -capture["adc_levels"].min()
    unsigned = {"samples": capture["samples"] + offset * (1 + 1j)}
    assert "mid-scale" in said(capture | unsigned | {"adc_levels": capture["adc_levels"] + offset})
    capture = capture_of()
    assert "turned by" in said(capture | {"taps": capture["taps"] * 1j})
    assert "belongs to these symbols" in said(capture | {"taps": np.roll(capture["taps"], 1, 0)})


def test_a_zero_channel_and_zero_noise_do_not_break_it():
    capture = capture_of()
    assert "above the power" in said(capture | {"taps": 0 * capture["taps"], "noise_power": 0})


def test_it_takes_one_symbol_and_leaves_the_global_random_state_alone():
    observation, state = ua.Observation(**capture_of())[0], torch.get_rng_state()
    assert check_consistency(observation) == []
    assert torch.equal(state, torch.get_rng_state())
