import itertools

import numpy as np
import pytest
import torch

from unfolded_admm import Estimate, load
from unfolded_admm.fronthaul import codec
from unfolded_admm.fronthaul.allocation import allocate, levels_of, quantise
from unfolded_admm.phy.observation import Evidence
from unfolded_admm.phy.quantisers import lloyd_max
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator

MAX_1960 = np.array([1, 0.3634, 0.1175, 0.03454, 0.009497, 0.002505, 0.000644])


def error_db(decoded, signal):
    return 10 * ((decoded - signal).abs().square().sum() / signal.abs().square().sum()).log10()


def test_the_allocation_is_as_good_as_exhaustive_search(rng):
    for total in range(7):
        variance = np.exp(rng.uniform(-4, 0, 4))
        priority = torch.from_numpy(variance)[None]
        bits = allocate(priority, 1e-7 + 0 * priority, torch.tensor([total]), 0)[0][0].numpy()
        splits = [s for s in itertools.product(range(7), repeat=4) if sum(s) == total]
        assert bits.sum() == total
        assert variance @ MAX_1960[bits] <= 1.03 * (MAX_1960[splits] @ variance).min()


def test_each_mode_gets_the_lloyd_max_quantiser_of_its_bits(rng):
    values = torch.from_numpy(rng.normal(0, 2, 2000))
    for bits in range(1, 9):
        widths = torch.full((2000,), bits)
        assert torch.equal(levels_of(quantise(values, widths), widths), lloyd_max(bits)(values))


def test_one_gaussian_user_gets_the_bits_of_all_antennas(observe, normal):
    observation = observe(normal(1, 4, 1), 512)
    signal = observation.data_response()[..., 0] * torch.from_numpy(normal(512, 1))
    decoded = codec("transform", 1)(Estimate(signal), observation)
    assert error_db(decoded, signal) == pytest.approx(10 * np.log10(MAX_1960[4]), abs=0.8)


def test_two_qpsk_users_cost_four_bits_a_subcarrier(observe, perfect, normal):
    observation = observe(normal(3, 4, 2), 64)
    estimate = perfect(observation)
    bits = (4 * 64 + 2) / (2 * 4 * 64)
    assert error_db(codec("transform", bits)(estimate, observation), estimate.signal) < -100
    plain = codec("transform", bits, symbols=False)
    assert error_db(plain(estimate, observation), estimate.signal) > -10


def test_a_wrong_decision_is_repaired_by_the_remainder(observe, perfect, normal):
    observation = observe(normal(3, 4, 3) * [10, 1, 1], 64)
    estimate = perfect(observation)
    guessed = Estimate(estimate.signal, perfect(observation).symbols)
    assert error_db(codec("transform", 3)(guessed, observation), estimate.signal) < -18


def test_the_aim_chooses_between_signal_and_evidence(observe, perfect, normal):
    observation = observe(normal(3, 4, 6))
    clean = perfect(observation)
    noisy = clean.signal + torch.from_numpy(normal(16, 4))
    estimate = Estimate(clean.signal, clean.symbols, Evidence(noisy, torch.ones(())))
    assert error_db(codec("transform", 6)(estimate, observation), clean.signal) < -25
    assert error_db(codec("transform", 6, aim="detection")(estimate, observation), noisy) < -25


def test_more_bits_never_hurt_and_beat_the_scalar_quantiser():
    observation = Simulator().draw(12, Stream.of("validation", 0)).observe()
    estimate = load("lmmse")(observation)

    def error(name, bits):
        return error_db(codec(name, bits)(estimate, observation), estimate.signal)

    errors = [error("transform", bits) for bits in (0.5, 1, 1.25, 2, 4)]
    assert errors == sorted(errors, reverse=True)
    assert error("transform", 2) < error("lloyd_max", 4)
