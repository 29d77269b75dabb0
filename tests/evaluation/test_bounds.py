import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from unfolded_admm import load
from unfolded_admm.evaluation.bounds import bound_error, genie_error, posterior_mean
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator


def subcarriers(count, antennas, snr_db, name, seed=0):
    """y, G, the constellation and the sent symbols, with noise of power 1."""
    stream = Stream.of("validation", seed)
    g = stream.complex_normal(count, antennas, len(snr_db)) * 10 ** (torch.tensor(snr_db) / 20)
    points = constellation_named(name).tensor(g)
    sent = points[stream.rng.integers(len(points), size=(count, len(snr_db)))]
    y = (g @ sent[..., None])[..., 0] + stream.complex_normal(count, antennas)
    return y, g, points, sent


def squared_error(mean, g, sent):
    return (mean - (g @ sent[..., None])[..., 0]).abs().square().sum(-1)


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [
        ("qpsk", [-10, 60, 0, 5, -3, 20, -20, 2]),
        ("qpsk", [3]),
        ("16qam", [10, 0, 15]),
        ("8psk", [5, 5]),
        ("bpsk", [0, 0, -3, 3, 0]),
    ],
)
def test_the_posterior_mean_is_that_of_literal_enumeration(name, snr_db):
    y, g, points, _ = subcarriers(6, 4, snr_db, name)
    hypotheses = np.array(list(itertools.product(points.tolist(), repeat=len(snr_db))))
    for mean, sample, channel in zip(
        posterior_mean(y, g, points), y.numpy(), g.numpy(), strict=True
    ):
        signals = hypotheses @ channel.T
        posterior = special.softmax(-(abs(sample - signals) ** 2).sum(-1))
        np.testing.assert_allclose(mean, posterior @ signals, atol=2e-3)


def test_both_bounds_give_the_textbook_mmse_of_bpsk():
    _, _, points, sent = subcarriers(40000, 1, [0], "bpsk")
    g = torch.ones(40000, 1, 1, dtype=sent.dtype)
    y = sent + Stream.of("validation", 1).complex_normal(40000, 1)
    mmse = 1 - integrate.quad(lambda z: np.tanh(2 + 2**0.5 * z) * stats.norm.pdf(z), -9, 9)[0]
    assert squared_error(posterior_mean(y, g, points), g, sent).mean() == pytest.approx(mmse, 0.04)
    genie = genie_error(y, g, points, sent, np.random.default_rng(0), sweeps=1)
    assert genie.mean() == pytest.approx(mmse, rel=0.04)


def test_the_genie_bound_rises_to_the_exact_one_from_below():
    y, g, points, sent = subcarriers(6000, 2, [8, 5, 0, -5], "16qam")
    exact = squared_error(posterior_mean(y[:3000], g[:3000], points), g[:3000], sent[:3000]).mean()
    rng = np.random.default_rng(0)
    loose, tight = (genie_error(y, g, points, sent, rng, sweeps).mean() for sweeps in (1, 16))
    assert loose < tight
    assert 0.9 * exact < tight < 1.03 * exact


@pytest.mark.parametrize(("name", "label"), [("qpsk", "bound"), ("16qam", "genie_bound")])
def test_the_bound_is_labelled_and_lies_below_lmmse_behind_a_fine_adc(name, label):
    scenario = Scenario(aps=2, symbols=2, users=5, constellation=name, adc_bits=8)
    drops = Simulator(scenario).draw(8, Stream.of("validation", 0))
    found, error = bound_error(drops, np.random.default_rng(0))
    lmmse = (load("lmmse")(drops.observe()).signal - drops.signal).abs().square().sum().item()
    assert (found, error.shape) == (label, (8,))
    assert 0.05 * lmmse < error.sum() < lmmse
