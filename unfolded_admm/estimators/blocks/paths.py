"""A sharper prior for the channel: few paths, each with a delay and a direction.

    h[i, n] = Σ a[τ, θ] T[i, τ] exp(j 2π θ n),    a[τ, θ] ~ CN(0, profile[τ] · shape[τ, θ])

This is sparse Bayesian learning again, on a finer grid and with a price on each path. It pays on a
calibrated line of antennas. Elsewhere the paths come out dense, and Mallows's Cp turns them down.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from unfolded_admm.estimators.blocks.channel import Delays
from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.phy import ofdm

_DIRECTIONS_PER_ANTENNA = 8
_MOST_MODES, _MOST_VALUES = 12, 96  # only a user's strongest modes, on all antennas, are refitted


class Paths(NamedTuple):
    correction: Tensor  # from the estimate given to this one, complex [B, K, R, N]
    evidence_ratio: Tensor  # [B, K, taps, directions], as in `channel.Fit`
    determined: Tensor  # the share of each point's variance that the samples decide
    freedom: Tensor  # the degrees of freedom that this estimate takes, [B, K, 1]
    slack: Tensor  # the other estimate's Cp, less this one's squared residual, [B, K, 1]
    values: int  # how many complex values were fitted


def flat_shape(profile: Tensor, antennas: int) -> Tensor:
    """log shape before any path is found, [B, K, 2 L - 1, directions]."""
    batch, users, taps = profile.shape
    return profile.new_zeros(batch, users, 2 * taps - 1, _DIRECTIONS_PER_ANTENNA * antennas)


def fit(
    delays: Delays, seen: Tensor, estimate: Tensor, noise: Tensor, profile: Tensor, shape: Tensor
) -> Paths:
    """The LMMSE estimate of h [B, K, R, N] from seen = h + CN(0, noise [B, K, N]).

    `estimate` is that under `profile` alone, and `shape` is a logarithm.
    """
    t, antennas, directions = delays.weights, seen.shape[-1], shape.shape[-1]
    count = min(len(t), _MOST_MODES, max(_MOST_VALUES // antennas, 1))
    energy, vectors = torch.linalg.eigh(t * profile.detach()[..., None, :] @ t.mH)
    energy, strongest = energy[..., -count:, None], vectors[..., -count:]
    y, other = (strongest.mH @ h.to(t.dtype) for h in (seen, estimate))
    noise = noise.double()[..., None, :].expand(y.shape)

    # A path's covariance is a Kronecker product, whose part over the antennas is Toeplitz.
    by_delay = strongest.mH @ delays.fine_weights
    delay_pairs = (by_delay[..., None, :] * by_delay[..., None, :, :].conj()).flatten(2, 3)
    index, turns = (torch.arange(n, device=t.device) for n in (antennas, directions))
    lag_of = (index[:, None] - index + antennas - 1).flatten()
    lags = torch.arange(1 - antennas, antennas, device=t.device)
    by_lag = torch.exp(2j * math.pi / directions * (turns[:, None] * lags).double())
    fine = interpolate(profile, shape.shape[-2], mode="linear", align_corners=True)
    variance = (fine[..., None] * shape.exp() / (2 * directions)).to(t.dtype)
    prior = _swapped((delay_pairs @ (variance @ by_lag))[..., lag_of], count, count, antennas)

    factor = torch.linalg.cholesky_ex(prior + noise.flatten(2).diag_embed()).L
    precision = torch.cholesky_inverse(factor)
    whitened = (precision @ y.flatten(2)[..., None]).view_as(y)
    residual = noise * whitened

    scores = by_delay.mH @ whitened @ by_lag[:, antennas - 1 :].mH
    blocks = _swapped(precision, count, antennas, count)
    summed = blocks.new_zeros(*blocks.shape[:3], len(lags)).index_add(-1, lag_of, blocks)
    expected = ((summed.mH @ delay_pairs).mH @ by_lag.mH).real
    other_cp = (ofdm.power(y - other) / noise + 2 * energy / (energy + noise)).sum((2, 3))
    return Paths(
        correction=(strongest @ (y - residual - other)).to(seen.dtype),
        evidence_ratio=(ofdm.power(scores) / expected.clamp_min(1e-30)).to(shape),
        determined=(variance.real * expected).clamp(0, 1).to(shape),
        freedom=(1 - noise.flatten(2) * precision.diagonal(0, 2, 3).real).sum(-1, True).to(shape),
        slack=(other_cp - (ofdm.power(residual) / noise).sum((2, 3)))[..., None].to(shape),
        values=count * antennas,
    )


def next_shape(shape: Tensor, ratio: Tensor, memory: Value, step: Value, price: Value) -> Tensor:
    """MacKay's update, in which a path must show `price` times the power that chance gives it."""
    return (memory * shape + step * (ratio / price + 1e-3).log()).clamp(-12, 10)


def _swapped(matrix: Tensor, a: int, b: int, c: int) -> Tensor:
    """[B, K, (a, b), (c, d)] as [B, K, (a, c), (b, d)]."""
    blocks = matrix.unflatten(3, (c, -1)).unflatten(2, (a, b))
    return blocks.transpose(3, 4).flatten(4).flatten(2, 3)
