"""The blocks, against SciPy and dense complex algebra."""

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw, rebuilt
from unfolded_admm.estimators.blocks import cells, linear, symbols
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.phy.constellations import NAMES, constellation_named


@pytest.mark.parametrize("width", [0.01, 0.49, 0.51, 1.5, 4.0, 1e4])
def test_truncated_gaussian_has_scipys_moments(width):
    low = torch.linspace(-min(width, 40) - 3, 3, 101)
    mean, variance = cells.truncated_gaussian(low, low + width)
    expected = stats.truncnorm.stats(low.double().numpy(), low.double().numpy() + width)
    np.testing.assert_allclose(mean, expected[0], atol=4e-3)
    np.testing.assert_allclose(variance, expected[1], rtol=0.15 if width < 0.5 else 0.01)


def test_a_far_cell_pulls_to_its_edge():
    mean, variance = cells.truncated_gaussian(torch.tensor([-1e6, 50]), torch.tensor([-900, 51]))
    np.testing.assert_allclose(mean, [-900, 50], atol=0.2)
    assert ((variance > 0) & (variance < 0.05)).all()


@pytest.mark.parametrize("name", NAMES)
def test_soft_symbol_is_the_posterior(name):
    generator = torch.Generator().manual_seed(1)
    values = torch.randn(2, 7, 3, dtype=torch.complex128, generator=generator)
    temperature = 0.02 + torch.rand(2, 7, 3, dtype=torch.float64, generator=generator)
    constellation = constellation_named(name)
    points = constellation.tensor(values)
    chance = (-((values[..., None] - points).abs() ** 2) / temperature[..., None]).softmax(-1)
    expected = (chance * points).sum(-1)
    mean, variance = symbols.posterior(Message(values, temperature), constellation)
    assert_near(mean, expected, 1e-9)
    assert_near(variance, (chance * (points - expected[..., None]).abs() ** 2).sum(-1), 1e-9)


@pytest.mark.parametrize(("antennas", "users"), [(1, 1), (2, 5), (4, 4), (6, 3), (9, 12)])
def test_the_linear_step_matches_dense_algebra(antennas, users):
    generator = torch.Generator().manual_seed(2)
    g, r, b = (
        torch.randn(2, 5, *shape, dtype=torch.complex128, generator=generator)
        for shape in ((antennas, users), (antennas, 1), (users, 1))
    )
    lam, w = (0.3 + torch.rand(2, 5, n, generator=generator).double() for n in (users, antennas))
    precision = torch.linalg.inv(g * lam[..., None, :] @ g.mH + w.diag_embed())
    gain, error = lam[..., None] * g.mH @ precision, r - g @ b
    fit = linear.posterior(g, r[..., 0], w, Message(b[..., 0], lam))
    # The tolerance is that of the diagonal loading.
    assert_near(fit.gain, gain, 1e-3)
    assert_near(fit.move, (gain @ error)[..., 0], 1e-3)
    assert_near(fit.residual, (error - g @ gain @ error)[..., 0], 1e-3)
    assert_near(linear.wiener_filter(g, w), g.mH @ (g @ g.mH + w.diag_embed()).inverse(), 1e-10)


def test_lmmse_behind_a_fine_adc_is_the_wiener_filter():
    drops = draw(1, adc_bits=8, snr_shift_db=-20.0)
    o = rebuilt(drops.observe()[0, 0, 0], double=True)
    g = np.fft.fft(o.taps.numpy(), 64, axis=0)[::4]
    r = np.fft.fft(drops.received[0, 0, 0].numpy(), axis=0, norm="ortho")[::4, :, None]
    gram = g @ g.conj().mT
    expected = gram @ np.linalg.solve(gram + o.noise_power.item() * np.eye(4), r)
    assert_near(ua.load("lmmse")(o).signal, torch.from_numpy(expected[..., 0]), 0.02)


@pytest.mark.parametrize("name", ["lmmse", "ep"])
def test_the_evidence_has_the_variance_that_it_states(name):
    drops = draw(32, adc_bits=2, dft_size=256, data_subcarriers=128)
    evidence = ua.load(name)(drops.observe()).evidence
    error = (evidence.signal - drops.signal).abs().square().mean((-2, -1))
    assert (error / evidence.variance).median().item() == pytest.approx(1, abs=0.15)
