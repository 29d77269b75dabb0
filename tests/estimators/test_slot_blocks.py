"""The blocks that only slots need, against dense algebra and closed forms."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.estimators.bursts import modulate
from tests.estimators.cases import assert_near
from unfolded_admm.estimators.blocks import cells, symbols
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.legacy import paths, taps
from unfolded_admm.estimators.link import frontend, linearisation, phases
from unfolded_admm.phy.constellations import NAMES, constellation_named
from unfolded_admm.phy.quantisers import lloyd_max

RNG = np.random.default_rng


def normal(rng, *shape):
    return torch.from_numpy(rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5)


@pytest.mark.parametrize("name", NAMES)
def test_llrs_are_the_sums_over_the_standards_points(name):
    constellation, rng = constellation_named(name), RNG(0)
    count = constellation.bits
    bits = np.arange(2**count)[:, None] >> np.arange(count)[::-1] & 1
    points = modulate(bits) if name.endswith(("qam", "qpsk")) else np.array(constellation.points)
    seen = Message(normal(rng, 9), torch.from_numpy(0.01 + rng.random(9)))
    logits = -(abs(seen.mean.numpy()[:, None] - points) ** 2) / seen.variance.numpy()[:, None]
    ones, zeros = (special.logsumexp(logits[..., None], 1, b=bits == bit) for bit in (1, 0))
    np.testing.assert_allclose(symbols.llr(seen, constellation), ones - zeros, atol=1e-9)


def test_the_channel_fit_is_the_dense_lmmse_estimate():
    rng, used = RNG(1), torch.arange(32) % 8 != 3
    delays = taps.Delays.of((-1, 3), used, torch.complex128)
    x, r = normal(rng, 1, 3, 32, 2) * used[:, None], normal(rng, 1, 3, 32, 4)
    variance = torch.tensor([0.5, 1.0, 2.0]).double().view(1, 3, 1, 1).expand(1, 3, 1, 4)
    profile = torch.from_numpy(rng.random((1, 2, 9)))
    weighted = x.conj() / variance[..., :1]
    products, correlation = (torch.einsum("bsmk,bsmn->bmkn", weighted, v) for v in (x, r))
    gram, matched = taps.gram(delays, products), taps.matched(delays, correlation)
    fit = taps.fit(delays, gram, matched, profile)

    waves = torch.from_numpy(
        np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(32), np.arange(-2, 7) / 2))
    )
    a = (x[0, ..., None] * waves[:, None]).reshape(96, 18)
    prior, noise_ = profile.flatten().diag().to(a), variance[0, ..., :1].expand(3, 32, 1).flatten()
    precision = (a @ prior @ a.mH + noise_.diag()).inverse()
    scores = a.mH @ precision @ r.reshape(96, 4)
    assert_near(
        fit.response[0], torch.einsum("mt,ktn->mnk", waves, (prior @ scores).view(2, 9, 4)), 1e-3
    )
    expected = (a.mH @ precision @ a).diagonal().real
    assert_near(fit.evidence_ratio.flatten(), scores.abs().square().mean(1) / expected, 1e-2)
    left = (prior - prior @ a.mH @ precision @ a @ prior).view(2, 9, 2, 9).diagonal(0, 0, 2)
    error = torch.einsum("mi,ijk,mj->k", waves[used], left, waves[used].conj()).real / used.sum()
    assert_near(fit.error[0], error, 1e-2)


def test_the_paths_fit_is_the_dense_lmmse_estimate():
    rng = RNG(2)
    delays = taps.Delays.of((0, 2), torch.ones(16, dtype=torch.bool), torch.complex128)
    seen, profile = normal(rng, 1, 1, len(delays.weights), 3), torch.full((1, 1, 5), 0.3).double()
    shape, noise_ = torch.from_numpy(rng.normal(size=(1, 1, 9, 24))), torch.tensor([[[0.5, 1, 2]]])
    found = paths.fit(delays, seen, 0 * seen, noise_, profile, shape)

    steering = torch.from_numpy(np.exp(2j * np.pi * np.outer(np.arange(3), np.arange(24)) / 24))
    a = torch.kron(delays.fine_weights.contiguous(), steering)
    prior = a * (0.3 * shape.exp().flatten() / 48) @ a.mH
    precision = (prior + noise_.flatten().repeat(len(delays.weights)).diag()).inverse()
    assert_near(found.correction.flatten(), prior @ precision @ seen.flatten(), 1e-6)
    ratio = (a.mH @ precision @ seen.flatten()).abs().square() / (
        a.mH @ precision @ a
    ).diagonal().real
    assert_near(found.evidence_ratio.flatten(), ratio, 1e-6)
    assert found.freedom.item() == pytest.approx((prior @ precision).trace().real.item())


@pytest.mark.parametrize("bits", [2, 3, 6])
@pytest.mark.parametrize("power", [0.5, 2.0, 7.0])
def test_the_input_power_is_read_from_the_output(bits, power):
    adc = lloyd_max(bits)
    y = adc(power**0.5 * normal(RNG(3), 1, 1, 40_000, 1))
    found = linearisation.input_power(y, adc.levels[None, None], adc.thresholds[None, None])
    assert found.item() == pytest.approx(power, rel=0.04)


def test_the_noises_slope_is_that_of_the_cells_probability():
    rng, adc = RNG(4), lloyd_max(2)
    prior = Message(normal(rng, 1, 1, 50, 1), torch.full((1, 1, 1, 1), 0.3).double())
    numbers = adc.index(torch.view_as_real(prior.mean + 0.8 * normal(rng, 1, 1, 50, 1)))
    found = cells.Cells.of(numbers, adc.thresholds.view(1, 1, 1, -1))

    def log_likelihood(noise_power):
        low, high = (
            torch.view_as_real(e - prior.mean) / ((0.3 + noise_power) / 2) ** 0.5 for e in found
        )
        return np.log(stats.norm.cdf(high) - stats.norm.cdf(low)).sum()

    noise_power = torch.full_like(prior.variance, 0.2)
    slope, _ = frontend.likelihood(
        cells.extrinsic(found, prior, noise_power, with_excess=True), noise_power
    )
    expected = (log_likelihood(0.2 * 1.0001) - log_likelihood(0.2 / 1.0001)) / 2e-4
    assert slope.item() == pytest.approx(expected, rel=1e-3)


def test_tracking_follows_a_bent_phase_and_smooths_a_straight_one():
    rng, clock = RNG(5), phases.Clock.of(80 * torch.arange(40), 64, torch.float64)
    time = torch.linspace(0, 1, 40).double()
    truth = torch.stack([0.5 * time, 0.3 * (9 * time).sin()], -1)[None]
    seen = truth + 0.05 * torch.from_numpy(rng.normal(size=truth.shape))
    zeros = torch.zeros(1, 2, clock.shapes.shape[1]).double()
    state = phases.Phases(
        zeros[:, 0, 0], zeros[:, 0, 0], zeros, zeros[..., :1] + phases.FIRST_PHASE_NOISE, 0 * truth
    )
    for _ in range(20):
        correlation = 200 * phases.phasor(seen - state.angles(clock))
        state, _ = phases.track(clock, state, correlation, 1.0)
    straight, bent = (state.angles(clock) - truth).square().mean(1).sqrt()[0]
    assert straight < 0.02
    assert bent < 0.04
