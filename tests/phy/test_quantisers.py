import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from unfolded_admm.phy.quantisers import (
    ADC_KINDS,
    bussgang,
    fit_lloyd_max,
    gaussian_quantiser,
    lloyd_max,
    uniform,
)


def normal(count, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(count))


# The published figures are from J. Max, "Quantizing for minimum distortion", 1960.
@pytest.mark.parametrize(
    ("bits", "distortion"), [(1, 0.3634), (2, 0.1175), (3, 0.03454), (4, 0.009497)]
)
def test_lloyd_max_has_the_published_distortion(bits, distortion):
    assert lloyd_max(bits).distortion == pytest.approx(distortion, rel=1e-3)


@pytest.mark.parametrize(
    ("bits", "positive"),
    [(1, [0.7979]), (2, [0.4528, 1.510]), (3, [0.2451, 0.7560, 1.344, 2.152])],
)
def test_lloyd_max_has_the_published_levels(bits, positive):
    expected = [-level for level in reversed(positive)] + positive
    assert lloyd_max(bits).levels.tolist() == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(
    ("bits", "step", "distortion"),
    [(1, 1.596, 0.3634), (2, 0.9957, 0.1188), (3, 0.5860, 0.03744), (4, 0.3352, 0.01154)],
)
def test_uniform_has_the_published_step_and_distortion(bits, step, distortion):
    assert uniform(bits).levels.diff().tolist() == pytest.approx([step] * (2**bits - 1), rel=1e-3)
    assert uniform(bits).distortion == pytest.approx(distortion, rel=1e-3)


@pytest.mark.parametrize("bits", range(1, 9))
def test_each_lloyd_max_level_is_the_centroid_of_its_cell(bits):
    edges = np.r_[-np.inf, lloyd_max(bits).thresholds.numpy(), np.inf]
    centroids = stats.truncnorm.mean(edges[:-1], edges[1:])
    np.testing.assert_allclose(lloyd_max(bits).levels, centroids, atol=1e-8)


def test_fine_lloyd_max_approaches_the_panter_dite_distortion():
    assert lloyd_max(8).distortion == pytest.approx(math.sqrt(3) * math.pi / 2 / 4**8, rel=0.015)


@pytest.mark.parametrize("kind", ADC_KINDS)
@pytest.mark.parametrize("bits", [1, 5, 8])
def test_the_stated_distortion_is_the_integral_of_the_error(kind, bits):
    quantiser = gaussian_quantiser(kind, bits)
    x = torch.linspace(-8, 8, 200_001, dtype=torch.float64)
    error = (quantiser(x) - x).square().numpy() * stats.norm.pdf(x.numpy())
    assert integrate.trapezoid(error, x.numpy()) == pytest.approx(quantiser.distortion, rel=1e-3)


@pytest.mark.parametrize("kind", ADC_KINDS)
def test_real_and_imaginary_parts_go_to_their_nearest_levels(kind):
    quantiser = gaussian_quantiser(kind, 3)
    values = torch.complex(2 * normal(500), 2 * normal(500, seed=1)).conj()
    output = quantiser(values)
    for part, result in (values.real, output.real), (values.imag, output.imag):
        nearest = (part[:, None] - quantiser.levels).abs().argmin(-1)
        assert torch.equal(result, quantiser.levels[nearest])


def test_a_fit_to_gaussian_samples_finds_the_gaussian_design():
    samples = 1e-6 * torch.complex(normal(50_000), normal(50_000, seed=1))
    fitted = fit_lloyd_max(samples, 2)
    assert (1e6 * fitted.levels).tolist() == pytest.approx([-1.51, -0.453, 0.453, 1.51], abs=0.02)
    assert 1e12 * fitted.distortion == pytest.approx(0.1175, rel=0.03)


def test_a_fit_to_uniform_samples_has_equal_steps():
    fitted = fit_lloyd_max(torch.linspace(-1, 1, 20_001), 3)
    assert fitted.levels.tolist() == pytest.approx(np.arange(-7, 8, 2) / 8, abs=2e-3)
    assert fitted.distortion == pytest.approx(0.25**2 / 12, rel=0.01)


def test_a_fit_to_laplacian_samples_has_the_published_levels():
    """Paez and Glisson, 1972, for a variance of 1."""
    quantiles = stats.laplace.ppf((np.arange(50_000) + 0.5) / 50_000, scale=0.5**0.5)
    fitted = fit_lloyd_max(torch.from_numpy(quantiles), 2)
    assert fitted.levels[2:].tolist() == pytest.approx([0.42, 1.83], abs=0.03)
    assert fitted.distortion == pytest.approx(0.1765, abs=1e-3)


def test_a_fit_is_symmetric_and_ascending_even_with_empty_cells():
    levels = fit_lloyd_max(torch.tensor([1.0, 1.0, 3.0]), 4).levels
    assert torch.equal(levels, -levels.flip(0))
    assert (levels.diff() > 0).all()


@pytest.mark.parametrize(
    ("levels", "thresholds", "power"),
    [
        ([-1.0, 1.0], [0.0], 5.0),
        ([-1.5, -0.5, 0.5, 1.5], [-1.0, 0.0, 1.0], 0.4),
        ([-2.0, -1.0, 0.0, 1.0], [-1.5, -0.5, 0.5], 3.0),  # two's complement, so not symmetric
        ([0.0, 1.0, 3.0], [0.2, 1.1], 2.0),
    ],
)
def test_bussgang_agrees_with_a_regression_on_samples(levels, thresholds, power):
    x = math.sqrt(power / 2) * normal(400_000).numpy()
    y = np.array(levels)[np.digitize(x, thresholds)]
    gain, offset = np.polyfit(x, y, 1)
    result = bussgang(torch.tensor(levels), torch.tensor(thresholds), torch.tensor(power))
    assert result.gain.item() == pytest.approx(gain, rel=0.01)
    assert result.offset.item() == pytest.approx(offset, abs=0.005)
    distortion = 2 * np.var((y - offset) / gain - x)
    assert result.distortion_power.item() == pytest.approx(distortion, rel=0.02)


@pytest.mark.parametrize("bits", range(1, 9))
def test_the_bussgang_gain_of_lloyd_max_is_one_minus_its_distortion(bits):
    adc = lloyd_max(bits)
    result = bussgang(adc.levels, adc.thresholds, torch.tensor(2.0, dtype=torch.float64))
    assert result.gain.item() == pytest.approx(1 - adc.distortion, rel=1e-8)
    assert result.distortion_power.item() == pytest.approx(2 / (1 / adc.distortion - 1), rel=1e-5)


@pytest.mark.parametrize("bits", [0, 9, 2.5, True, "3", None])
def test_an_impossible_resolution_is_refused(bits):
    with pytest.raises(ValueError, match=f"bits is {bits!r}. Use a whole number from 1 to 8"):
        lloyd_max(bits)


@pytest.mark.parametrize("samples", [[], [1.0, math.nan], [math.inf]])
def test_a_fit_refuses_samples_that_are_not_finite(samples):
    with pytest.raises(ValueError, match="samples is empty or holds NaN"):
        fit_lloyd_max(torch.tensor(samples), 2)
