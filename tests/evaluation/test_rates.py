"""The achievable rate against the closed forms of an AWGN channel."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from unfolded_admm.evaluation import rates
from unfolded_admm.evaluation.statistics import quantile
from unfolded_admm.simulation import SlotScenario

# The Gray labels of one real dimension of QPSK and of 16-QAM, from the lowest level up.
LABELS = {2: np.array([[0], [1]], bool), 4: np.array([[0, 0], [0, 1], [1, 1], [1, 0]], bool)}


def exact_llrs(y, points, labels, deviation):
    logits = stats.norm.logpdf(y[:, None], points, deviation)
    sides = [[special.logsumexp(logits[:, b], 1) for b in (bit, ~bit)] for bit in labels.T]
    return np.stack([ones - zeros for ones, zeros in sides], -1)


def awgn(size, snr_db, count=200_000):
    rng, points = np.random.default_rng(0), np.arange(1.0 - size, size, 2)
    deviation = np.sqrt(np.mean(points**2) / 10 ** (snr_db / 10))
    sent = rng.integers(size, size=count)
    y = points[sent] + deviation * rng.normal(size=count)
    return exact_llrs(y, points, LABELS[size], deviation), LABELS[size][sent], points, deviation


def entropy(points, deviation):
    """The differential entropy of equally likely points in Gaussian noise."""
    y = np.linspace(-40, 40, 40_001)
    density = stats.norm.pdf(y[:, None], points, deviation).mean(1)
    return integrate.trapezoid(special.entr(density), y) / np.log(2)


@pytest.mark.parametrize("size", LABELS)
@pytest.mark.parametrize("snr_db", [-5, 3, 12])
def test_exact_llrs_reach_the_bicm_capacity(size, snr_db):
    llr, bits, points, deviation = awgn(size, snr_db)
    capacity = sum(
        entropy(points, deviation) - np.mean([entropy(points[b], deviation) for b in (bit, ~bit)])
        for bit in LABELS[size].T
    )
    assert rates.achievable_rate(llr, bits) == pytest.approx(capacity, abs=0.006)
    assert capacity < np.log2(1 + 10 ** (snr_db / 10)) / 2


def test_binary_signalling_reaches_half_a_bit_at_its_shannon_limit():
    llr, bits, *_ = awgn(2, 0.187)
    assert rates.achievable_rate(llr, bits) == pytest.approx(0.5, abs=0.004)


def test_hard_decisions_reach_the_binary_symmetric_channels_capacity():
    llr, bits, *_ = awgn(2, 3)
    wrong = stats.norm.sf(10 ** (3 / 20))
    capacity = 1 - stats.bernoulli.entropy(wrong) / np.log(2)
    assert rates.achievable_rate(np.sign(llr), bits) == pytest.approx(capacity, abs=0.005)


@pytest.mark.parametrize("scale", [0.01, 30])
def test_the_size_of_the_llrs_does_not_count(scale):
    llr, bits, *_ = awgn(4, 8, 2000)
    wanted = rates.achievable_rate(llr, bits)
    assert rates.achievable_rate(scale * llr, bits) == pytest.approx(wanted, abs=1e-4)


def test_the_rate_lies_between_nothing_and_all_bits():
    llr, bits, *_ = awgn(4, 30, 2000)
    assert rates.achievable_rate(llr, bits) == pytest.approx(2)
    assert rates.achievable_rate(-llr, bits) == rates.achievable_rate(0 * llr, bits) == 0


def test_pilots_and_prefixes_take_their_share():
    scattered = SlotScenario()
    in_symbols = SlotScenario(pilot_subcarriers=0, pilot_positions=[2, 11], prefix=18)
    for s, share in (scattered, 1 / 2 * 256 / 261), (in_symbols, 12 / 14 * 256 / 274):
        assert rates.symbol_rate_hz(s) / rates.occupied_band_hz(s) == pytest.approx(share)


def test_a_quantiles_interval_allows_for_users_that_share_a_drop():
    drops = np.random.default_rng(0).normal(size=(400, 1))
    _, low, high = quantile(drops.repeat(8, 1), 0.5)
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(np.pi / 2 / 400), rel=0.35)
