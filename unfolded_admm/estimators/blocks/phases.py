"""The receiver's frequency offset ε, and the slow phase φ of each user's own oscillator.

    z[s, t] = exp(j 2π ε time[s, t]) · IDFT(Σ_k G_k exp(j φ[s, k]) x[s, k])

Time is in DFT lengths from the slot's first sample, so that ε is in subcarrier spacings. A phase is
a line plus a random walk, the latter in its first Karhunen–Loève terms, which are cosines.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import Channel
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.switch import twinned
from unfolded_admm.phy import ofdm

SLOPE_DEVIATION = 0.004  # of a user's own offset before any is seen, in subcarrier spacings
FIRST_WANDER = 1e-3  # the variance of the first cosine's weight before any is seen, in rad²
_MOST_COSINES = 16


class Clock(NamedTuple):
    starts: Tensor  # [S], the time of each window's first sample
    within: Tensor  # [M], the time since then
    shapes: Tensor  # [S, J]: 1, then 2π times the time of the window's middle, then the cosines

    @classmethod
    def of(cls, starts: Tensor, dft_size: int, dtype: torch.dtype) -> "Clock":
        first = (starts - starts[0]).to(dtype) / dft_size
        within = torch.arange(dft_size, dtype=dtype, device=starts.device) / dft_size
        middle = (first + within.mean())[:, None]
        orders = torch.arange(
            1, min(max(len(starts) - 1, 1), _MOST_COSINES + 1), device=starts.device
        )
        cosines = (math.pi * middle / (first[-1] + 1) * orders).cos() / orders
        return cls(first, within, torch.cat([middle**0, 2 * math.pi * middle, cosines], 1))

    def rotation(self, offset: Tensor) -> Tensor:
        """exp(j 2π ε time), complex [B, S, M, 1]."""
        turns = offset[:, None, None]
        between, within = (
            turn(2 * math.pi * turns * t) for t in (self.starts[:, None], self.within)
        )
        return (between * within)[..., None]


class Phases(NamedTuple):
    offset: Tensor  # ε, [B]
    offset_variance: Tensor
    weights: Tensor  # of the clock's shapes, [B, K, J]
    wander: Tensor  # the prior variance of the cosines' weights, [B, K, 1]
    variance: Tensor  # of φ, [B, S, K]

    def slope_variance(self) -> Tensor:
        """Of the prior, [B, K]. A slope that has proved far from the others widens its own."""
        slopes = self.weights[..., 1]
        return SLOPE_DEVIATION**2 + (slopes - slopes.mean(-1, keepdim=True)).square()

    def angles(self, clock: Clock) -> Tensor:
        """φ, [B, S, K]."""
        return clock.shapes @ self.weights.mT


def turn(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def track(
    clock: Clock, old: Phases, correlation: Tensor, first_variance: float, step: Value = 1.0
) -> tuple[Phases, Tensor]:
    """The phases' posterior, and the share [B, K] of each slope that the samples decided.

    `correlation` [B, S, K] is Σ conj(expected) · seen / variance. Its angle measures the error of
    φ, with the precision 2 |correlation|. `first_variance` is the prior's for the constant.
    """
    shapes, correlation = clock.shapes.double(), correlation.mT.to(torch.complex128) + 1e-6
    seen = old.angles(clock).mT + step * correlation.angle()
    weighted = shapes.mT * (2 * correlation.abs())[..., None, :]
    slope = (old.slope_variance() + old.offset_variance[:, None])[..., None]
    cosines = old.wander.expand(-1, -1, shapes.shape[1] - 2)
    prior = torch.cat([torch.full_like(slope, first_variance), slope, cosines], -1)
    covariance = torch.linalg.inv_ex(weighted @ shapes + torch.diag_embed(1 / prior)).inverse
    weights = (covariance @ (weighted @ seen[..., None]))[..., 0].to(prior)

    determined = 1 - covariance.diagonal(0, -2, -1).to(prior) / prior
    # The evidence's maximum, as if one more cosine had the old variance.
    energy, count = (v[..., 2:].sum(-1, keepdim=True) for v in (weights.square(), determined))
    wander = ((energy + old.wander) / (count + 1)).clamp_min(1e-7)
    variance = (shapes @ covariance * shapes).sum(-1).mT.to(prior)
    return old._replace(weights=weights, wander=wander, variance=variance), determined[..., 1]


@twinned
def leakage(
    clock: Clock, signal: Tensor, seen: Tensor, dc: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """What the turn inside the symbols tells of ε: the likelihood's slope and curvature, [B].

    `weight` [B, S, 1, N] is the precision of `seen`. Both hold `dc`, which does not turn.
    """
    time = (2 * math.pi * (clock.within - clock.within.mean()))[:, None]
    signal, seen = signal - dc, seen - dc
    weighted = (signal * (2 * weight)).conj()
    slope = ((weighted * seen).imag * time).sum((1, 2, 3))
    return slope, ((weighted * signal).real * time**2).sum((1, 2, 3))


def recentre(phases: Phases, determined: Tensor, slope: Value, curvature: Value) -> Phases:
    """Move the slope that the users share into ε, by a Newton step with `leakage`'s terms.

    `determined` [B, K], from `track`, is the share of each slope that the samples decided.
    """
    slopes = phases.weights[..., 1]
    spread = phases.slope_variance() + (1 - determined) * phases.offset_variance[:, None]
    precision = (determined / spread).sum(-1) + curvature
    variance = 1 / torch.maximum(precision, 1 / phases.offset_variance)
    move = ((slopes / spread).sum(-1) + slope) * variance
    slopes = slopes - move[:, None]
    weights = torch.cat([phases.weights[..., :1], slopes[..., None], phases.weights[..., 2:]], -1)
    return phases._replace(offset=phases.offset + move, offset_variance=variance, weights=weights)


@twinned
def data_correlation(expected: Message, seen: Message) -> Tensor:
    """For `track`, from the symbols' two messages: [B, S, K]."""
    return (expected.mean.conj() * seen.mean * (1 / (expected.variance + seen.variance))).sum(-2)


@twinned
def pilot_correlation(g: Tensor, pilots: Tensor, c: Channel, r: Tensor, variance: Tensor) -> Tensor:
    """For `track`: Σ_m conj(p_k) g_kᴴ (r - all pilots + g_k p_k) / variance, [B, S, K]."""
    pilots, weighted = pilots * c.turns, ((r - c.pilots) * (1 / variance)).contiguous()
    matched = torch.einsum("bmnk,bsmn->bsmk", g.conj().resolve_conj(), weighted)
    gain = torch.einsum("bmnk,bsn->bsmk", ofdm.power(g), 1 / variance[:, :, 0])
    return (pilots.conj() * matched + ofdm.power(pilots) * gain).sum(-2)
