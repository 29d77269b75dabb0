"""The receiver's carrier frequency offset (CFO) ε, and the phase φ of each user's oscillator.

    z[s, t] = exp(j 2π ε time[s, t]) · IDFT(Σ_k G_k exp(j φ[s, k]) x[s, k])

Time is in DFT lengths from the slot's first sample, so that ε is in subcarrier spacings. A phase is
a line, whose slope is the user's residual CFO, plus phase noise. That is a random walk, kept in its
first Karhunen–Loève terms, which are cosines.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.phy import ofdm

CFO_DEVIATION = 0.1  # of its prior, in subcarrier spacings
RESIDUAL_DEVIATION = 0.004  # of a user's own CFO before any is found, in subcarrier spacings
FIRST_PHASE_NOISE = 1e-3  # the variance of the first cosine's weight before any is found, in rad²
_MOST_COSINES = 16


class Clock(NamedTuple):
    starts: Tensor  # [S], the time of each window's first sample
    within: Tensor  # [M], the time since then
    shapes: Tensor  # [S, J]: 1, then 2π times the time of the window's middle, then the cosines
    bins: Tensor  # [M], counted from DC
    known: Tensor | None = None  # complex [B, S, M, 1], from `Slot.rotation`

    @classmethod
    def of(cls, starts: Tensor, dft_size: int, dtype: torch.dtype) -> "Clock":
        first = (starts - starts[0]).to(dtype) / dft_size
        within = torch.arange(dft_size, dtype=dtype, device=starts.device) / dft_size
        middle = (first + within.mean())[:, None]
        orders = torch.arange(
            1, min(max(len(starts) - 1, 1), _MOST_COSINES + 1), device=starts.device
        )
        cosines = (math.pi * middle / (first[-1] + 1) * orders).cos() / orders
        shapes = torch.cat([middle**0, 2 * math.pi * middle, cosines], 1)
        bins = torch.fft.fftfreq(dft_size, 1 / dft_size, dtype=dtype, device=starts.device).round()
        return cls(first, within, shapes, bins)

    def rotation(self, offset: Tensor) -> Tensor:
        """exp(j 2π ε time) and the known rotation, complex [B, S, M, 1]."""
        cfo = offset[:, None, None]
        between, within = (
            phasor(2 * math.pi * cfo * t) for t in (self.starts[:, None], self.within)
        )
        rotation = (between * within)[..., None]
        return rotation if self.known is None else rotation * self.known

    def slip(self, clock_offset: Tensor) -> Tensor:
        """The factor of a clock offset [B] on each bin, complex [B, S, M, 1]."""
        turns = clock_offset[:, None, None] * self.starts[:, None] * self.bins
        return phasor(2 * math.pi * turns)[..., None]

    def without_known(self, samples: Tensor) -> Tensor:
        return samples if self.known is None else samples * self.known.conj()

    def spectrum(self, samples: Tensor, phases: "Phases") -> Tensor:
        """The spectrum of the `samples` [B, S, M, N], once they are turned back."""
        spectrum = ofdm.to_frequency(samples * self.rotation(phases.offset).conj())
        if phases.clock_offset is None:
            return spectrum
        return spectrum * self.slip(phases.clock_offset).conj()


class Phases(NamedTuple):
    offset: Tensor  # ε beyond its known part, [B]
    offset_variance: Tensor
    weights: Tensor  # of the clock's shapes, [B, K, J]
    phase_noise: Tensor  # the prior variance of the cosines' weights, [B, K, 1]
    variance: Tensor  # of φ, [B, S, K]
    clock_offset: Tensor | None = None  # ζ of `clock.py`, [B], where it is tracked
    by_ici: Message | None = None  # ε as the inter-carrier interference alone shows it, [B]
    own: Tensor | None = None  # [B, K], what a search found of each user's CFO beyond ε

    @classmethod
    def before_tracking(cls, clock: Clock, batch: int, users: int) -> "Phases":
        (symbols, shapes), new = clock.shapes.shape, clock.shapes.new_full
        return cls(
            offset=new((batch,), 0),
            offset_variance=new((batch,), CFO_DEVIATION**2),
            weights=new((batch, users, shapes), 0),
            phase_noise=new((batch, users, 1), FIRST_PHASE_NOISE),
            variance=new((batch, symbols, users), 0),
        )

    def residual_variance(self) -> Tensor:
        """Of the prior, [B, K]. A residual CFO that proves far from the others widens its own."""
        residuals = self.weights[..., 1]
        return RESIDUAL_DEVIATION**2 + (residuals - residuals.mean(-1, keepdim=True)).square()

    def angles(self, clock: Clock) -> Tensor:
        """φ, [B, S, K]."""
        tracked = clock.shapes @ self.weights.mT
        return tracked if self.own is None else tracked + clock.shapes[:, 1:2] * self.own[:, None]

    def residuals(self) -> Tensor:
        """Each user's CFO beyond ε, [B, K]."""
        return self.weights[..., 1] if self.own is None else self.weights[..., 1] + self.own

    def phasors(self, clock: Clock) -> Tensor:
        """exp(jφ), complex [B, S, 1, K]."""
        return phasor(self.angles(clock))[:, :, None]


def phasor(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def track(
    clock: Clock, old: Phases, correlation: Tensor, first_variance: float, step: Value = 1.0
) -> tuple[Phases, Tensor]:
    """The phases' posterior, and the share [B, K] of each residual CFO that the samples decided.

    `correlation` [B, S, K] is Σ conj(expected) · received / variance. Its angle measures the error
    of φ, with the precision 2 |correlation|. `first_variance` is the prior's for the constant.
    """
    shapes, correlation = clock.shapes.double(), correlation.mT.to(torch.complex128) + 1e-6
    measured = old.weights @ clock.shapes.mT + step * correlation.angle()
    weighted = shapes.mT * (2 * correlation.abs())[..., None, :]
    residual = (old.residual_variance() + old.offset_variance[:, None])[..., None]
    cosines = old.phase_noise.expand(-1, -1, shapes.shape[1] - 2)
    prior = torch.cat([torch.full_like(residual, first_variance), residual, cosines], -1)
    covariance = torch.linalg.inv_ex(weighted @ shapes + torch.diag_embed(1 / prior)).inverse
    weights = (covariance @ (weighted @ measured[..., None]))[..., 0].to(prior)

    determined = 1 - covariance.diagonal(0, -2, -1).to(prior) / prior
    # The evidence's maximum, as if one more cosine had the old variance.
    energy, count = (v[..., 2:].sum(-1, keepdim=True) for v in (weights.square(), determined))
    phase_noise = ((energy + old.phase_noise) / (count + 1)).clamp_min(1e-7)
    variance = (shapes @ covariance * shapes).sum(-1).mT.to(prior)
    return old._replace(weights=weights, phase_noise=phase_noise, variance=variance), determined[
        ..., 1
    ]


def ici_likelihood(
    clock: Clock, expected: Message, received: Message, dc: Tensor
) -> tuple[Tensor, Tensor]:
    """What the phase ramp inside the symbols tells of ε: the likelihood's slope and curvature, [B].

    Both messages are in time, and hold `dc`, which does not turn.
    """
    time = (2 * math.pi * (clock.within - clock.within.mean()))[:, None]
    signal, samples = expected.mean - dc, received.mean - dc
    weighted = (signal * (2 / (expected.variance + received.variance))).conj()
    slope = ((weighted * samples).imag * time).sum((1, 2, 3))
    return slope, ((weighted * signal).real * time**2).sum((1, 2, 3))


def recentre(phases: Phases, determined: Tensor, slope: Value, curvature: Value) -> Phases:
    """Move the residual CFO that the users share into ε, by a Newton step with `ici_likelihood`.

    `determined` [B, K], from `track`, is the share of each residual CFO that the samples decided.
    """
    residuals = phases.weights[..., 1]
    spread = phases.residual_variance() + (1 - determined) * phases.offset_variance[:, None]
    precision = (determined / spread).sum(-1) + curvature
    variance = 1 / torch.maximum(precision, 1 / phases.offset_variance)
    move = ((residuals / spread).sum(-1) + slope) * variance
    residuals = residuals - move[:, None]
    weights = torch.cat(
        [phases.weights[..., :1], residuals[..., None], phases.weights[..., 2:]], -1
    )
    return phases._replace(offset=phases.offset + move, offset_variance=variance, weights=weights)


def data_correlation(expected: Message, found: Message) -> Tensor:
    """For `track`, from the symbols' two messages: [B, S, K]."""
    return (expected.mean.conj() * found.mean * (1 / (expected.variance + found.variance))).sum(-2)


def pilot_correlation(g: Tensor, pilots: Tensor, weighted: Tensor, precision: Tensor) -> Tensor:
    """For `track`: Σ_m conj(p_k) g_kᴴ (r - all pilots + g_k p_k) / variance, [B, S, K].

    `weighted` is (r - all pilots) / variance, and g is [B, M, N, K] or [B, S, M, N, K].
    """
    each = (g if g.ndim == 5 else g[:, None]).movedim(2, -1) * pilots.mT[:, :, None]
    matched = (each.conj() * weighted.mT[:, :, :, None]).sum(-1)
    return (matched + ofdm.energy(each) * precision.mT).sum(2)
