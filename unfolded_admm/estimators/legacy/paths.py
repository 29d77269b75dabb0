"""A sharper prior for the channel: few paths, each with a delay and a direction.

    h[i, n] = Σ a[τ, θ] T[i, τ] exp(j 2π θ n),    a[τ, θ] ~ CN(0, profile[τ] · shape[τ, θ])

This is sparse Bayesian learning again, on a finer grid and with a price on each path. It pays on a
calibrated line of antennas. Elsewhere the paths come out dense, and Mallows's Cp turns them down.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, pad

from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.learning.values import squash
from unfolded_admm.estimators.legacy.taps import Delays
from unfolded_admm.phy import ofdm

_DIRECTIONS_PER_ANTENNA = 8
_MOST_MODES, _MOST_VALUES = 12, 96  # only a user's strongest modes, on all antennas, are refitted
_WIDTH, _REACH = 8, 2  # of the network; it sees so many grid points to each side


class Paths(NamedTuple):
    correction: Tensor  # from the estimate given to this one, complex [B, K, R, N]
    evidence_ratio: Tensor  # [B, K, taps, directions], as in `taps.Fit`
    determined: Tensor  # the share of each point's variance that the samples decide
    freedom: Tensor  # the degrees of freedom that this estimate takes, [B, K, 1]
    slack: Tensor  # the other estimate's Cp, less this one's squared residual, [B, K, 1]
    values: int  # how many complex values were fitted


class PathNetwork(nn.Module):
    """Sees each point of the grid with its neighbours, so it can tell a path from a side lobe."""

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.kernels = nn.Parameter(torch.randn(_WIDTH, 3, 3, 3, generator=generator) / 4)
        self.biases = nn.Parameter(torch.linspace(-1, 1, _WIDTH))
        self.out = nn.Parameter(torch.zeros(_WIDTH))

    def forward(self, shape: Tensor, found: Paths) -> Tensor:
        """What to add to the new log shape, [B, K, taps, directions]."""
        ratio, share = (found.evidence_ratio + 0.03).log(), (found.determined + 1e-5).log()
        inputs = torch.stack([ratio / 2, share / 3 + 2, shape / 5], 2).flatten(0, 1).detach()
        # Directions wrap around.
        inputs = pad(inputs, (_REACH, _REACH, 0, 0), mode="circular")
        kernels, biases, out = (w.to(inputs) for w in (self.kernels, self.biases, self.out))
        hidden = conv2d(inputs, kernels, biases, padding=(_REACH, 0), dilation=_REACH)
        return squash(out @ hidden.tanh().flatten(2), 2).view_as(shape)


def flat_shape(profile: Tensor, antennas: int) -> Tensor:
    """log shape before any path is found, [B, K, 2 L - 1, directions]."""
    batch, users, taps = profile.shape
    return profile.new_zeros(batch, users, 2 * taps - 1, _DIRECTIONS_PER_ANTENNA * antennas)


def fit(
    delays: Delays, noisy: Tensor, estimate: Tensor, noise: Tensor, profile: Tensor, shape: Tensor
) -> Paths:
    """The LMMSE estimate of h [B, K, R, N] from noisy = h + CN(0, noise [B, K, N]).

    `estimate` is that under `profile` alone, and `shape` is a logarithm.
    """
    t, antennas, directions = delays.weights, noisy.shape[-1], shape.shape[-1]
    energy, strongest = strongest_modes(delays, profile, antennas)
    count = strongest.shape[-1]
    y, other = (strongest.mH @ h.to(t.dtype) for h in (noisy, estimate))
    noise = noise.double()[..., None, :].expand(y.shape)

    # A path's covariance is a Kronecker product, whose part over the antennas is Toeplitz.
    by_delay = strongest.mH @ delays.fine_weights
    lags, turns = (torch.arange(n, device=t.device) for n in (antennas, directions))
    by_lag = torch.exp(2j * math.pi / directions * (turns[:, None] * lags).double())
    waves = torch.view_as_real(by_lag).flatten(1)
    fine = interpolate(profile, shape.shape[-2], mode="linear", align_corners=True)
    variance = fine[..., None] / (2 * directions) * shape.exp()
    spectrum = torch.view_as_complex((variance.double() @ waves).unflatten(-1, (-1, 2)))
    adjoint = by_delay.mH.resolve_conj().contiguous()
    prior = by_delay @ (adjoint[..., None] * spectrum[..., None, :]).flatten(-2)
    whitened, diagonal, summed = precision(prior.unflatten(-1, (count, -1)), noise, y)
    residual = noise * whitened

    scores = (adjoint @ whitened).to(noisy.dtype) @ by_lag.mH.to(noisy.dtype)
    halves = (adjoint @ summed.flatten(-2)).unflatten(-1, (count, -1))
    at_lags = (by_delay.mT[..., None] * halves).sum(-2) * (2 - (lags == 0).double())
    expected = (torch.view_as_real(at_lags).flatten(-2) @ waves.mT).to(shape)
    other_cp = (ofdm.power(y - other) / noise + 2 * energy / (energy + noise)).sum((2, 3))
    return Paths(
        correction=(strongest @ (y - residual - other)).to(noisy.dtype),
        evidence_ratio=ofdm.power(scores) / expected.clamp_min(1e-30),
        determined=(variance * expected).clamp(0, 1),
        freedom=(1 - noise * diagonal).sum((2, 3))[..., None].to(shape),
        slack=(other_cp - (ofdm.power(residual) / noise).sum((2, 3)))[..., None].to(shape),
        values=count * antennas,
    )


def strongest_modes(delays: Delays, profile: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
    """Their energy [B, K, count, 1] under the profile, and the modes [B, K, R, count]."""
    t = delays.weights
    count = min(len(t), _MOST_MODES, max(_MOST_VALUES // antennas, 1))
    energy, vectors = torch.linalg.eigh(t * profile.detach()[..., None, :] @ t.mH)
    return energy[..., -count:, None], vectors[..., -count:]


def next_shape(
    shape: Tensor,
    found: Paths,
    memory: Value,
    step: Value,
    price: Value,
    network: PathNetwork | None,
) -> Tensor:
    """MacKay's update, in which a path must show `price` times the power that chance gives it."""
    new = (memory * shape + step * (found.evidence_ratio / price + 1e-3).log()).clamp(-12, 10)
    return new if network is None else new + network(shape, found)


def precision(prior: Tensor, noise: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """P y, the diagonal of P, and its sums by lag, for P = (prior + noise)⁻¹.

    `prior` and those sums are [B, K, i, j, n - m ≥ 0], between mode i at antenna n and j at m.
    """
    count, antennas = y.shape[-2:]
    index = torch.arange(antennas, device=y.device)
    lag_of = (index[:, None] - index + antennas - 1).flatten()
    both = torch.cat([prior.transpose(2, 3)[..., 1:].flip(-1).conj(), prior], -1)
    matrix = (
        both[..., lag_of].unflatten(-1, (antennas, -1)).transpose(3, 4).flatten(4).flatten(2, 3)
    )
    p = torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix + noise.flatten(2).diag_embed()).L)
    blocks = p.unflatten(3, (count, -1)).unflatten(2, (count, -1)).transpose(3, 4).flatten(4)
    summed = torch.zeros_like(both).index_add(-1, lag_of, blocks)[..., antennas - 1 :]
    return (p @ y.flatten(2)[..., None]).view_as(y), p.diagonal(0, 2, 3).real.view_as(y), summed
