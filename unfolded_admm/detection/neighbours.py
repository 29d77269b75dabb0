"""Interference at the central unit: a low-rank covariance across all access points' antennas.

Each subband's leading eigenvectors come from subspace iteration on the residual's samples, and
Woodbury's identity rejects them. No matrix over all antennas is formed, so the cost is linear in
the number of access points. What those few columns leave is estimated for each access point alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.detection.access_point import AccessPoint, DataSamples
from unfolded_admm.estimators.blocks.changing import outer_products
from unfolded_admm.estimators.blocks.linear import times
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.link import interference

_NARROW, _WIDE = 4, 8  # the bins of a subband; many antennas need more samples
_WINDOW = (0.5, 1.0, 0.5)  # the weights of the subband below, its own, and the one above
_MOST_RANK = 8
_POWER_STEPS = 3
_MOST_SLOPE = 0.7  # of the symbols' mean in their message, that is undone


class Interference(NamedTuple):
    """Columns U at each access point's antennas, complex [B, M, N, J]."""

    local: list[Tensor | None]  # of signals that are independent between the access points
    shared: list[Tensor] | None = None  # of J signals that all of them hear

    def rejected(self, aps: list[AccessPoint], bins: Tensor) -> list[Tensor]:
        """P [response, signal] for each access point, [B, n, N, K + 1].

        P is the inverse covariance of noise and interference over all antennas.
        """
        weighted, heard = [], []
        for index, (ap, local) in enumerate(zip(aps, self.local, strict=True)):
            values = [ap.response, ap.signal[..., None]]
            if self.shared is not None:
                heard.append(ap.mixing @ self.shared[index][:, bins])
                values.append(heard[-1])
            columns = torch.cat(values, -1)
            if local is not None:
                u = ap.mixing @ local[:, bins]
                columns = _woodbury(columns, u, u)
            weighted.append(columns)
        if self.shared is None:
            return weighted
        u, joined = torch.cat(heard, -2), torch.cat(weighted, -2)
        own, weighted_u = joined.tensor_split([-u.shape[-1]], -1)
        return list(_woodbury(own, u, weighted_u).split([v.shape[-2] for v in heard], -2))


def _woodbury(weighted: Tensor, u: Tensor, weighted_u: Tensor) -> Tensor:
    """(P⁻¹ + U Uᴴ)⁻¹ H, from P H, U and P U."""
    inner = u.mH @ weighted_u + torch.eye(u.shape[-1], device=u.device)
    return weighted - weighted_u @ torch.linalg.solve_ex(inner, u.mH @ weighted).result


class _Subbands(NamedTuple):
    """The W subbands that hold data."""

    of_bin: Tensor  # int [M], each bin's subband; any one for a bin without data
    windows: Tensor  # int [W, bins of a window]
    weights: Tensor  # like `windows`, of each of a bin's samples; they sum to 1 over the samples
    counts: Tensor  # [M], the data samples on each bin

    @classmethod
    def of(cls, samples: DataSamples, width: int) -> "_Subbands":
        size, device = samples.shape[1], samples.bins.device
        counts = samples.bins.bincount(minlength=size).double()
        used = (samples.bins // width).unique()
        index = torch.searchsorted(used, torch.arange(size, device=device) // width)
        windows = (width * used[:, None] + torch.arange(-width, 2 * width, device=device)) % size
        weights = counts.new_tensor(_WINDOW).repeat_interleave(width)
        weights = weights / (weights * counts[windows]).sum(-1, keepdim=True)
        return cls(index.clamp_max(len(used) - 1), windows, weights, counts)

    @property
    def samples(self) -> Tensor:
        """How many equally weighted samples each window is worth, [W]."""
        return 1 / (self.weights.square() * self.counts[self.windows]).sum(-1)

    def mean(self, matrices: Tensor) -> Tensor:
        """From each bin's [B, M, N, N] to [B, W, N, N]."""
        shares = self.weights * self.counts[self.windows]
        return (matrices[:, self.windows] * shares[..., None, None]).sum(2)

    def snapshots(self, grid: Tensor) -> Tensor:
        """From [B, S, M, N] to Y [B, W, N, samples], such that Y Yᴴ is the mean of r rᴴ."""
        windowed = grid[:, :, self.windows] * self.weights.sqrt()[..., None]
        return windowed.permute(0, 2, 4, 1, 3).flatten(3)


@torch.no_grad()
def estimated(
    aps: list[AccessPoint], draw: Tensor, message: Message, belief: Message, samples: DataSamples
) -> tuple[Interference, Tensor]:
    """The interference, and the mean power [B] of its shared part over the noise at an antenna.

    Args:
        draw: symbols [B, n, K] from their posterior. On average, the covariance of their residual
            holds the term G C Gᴴ of expectation maximisation.
        message: what the signals say of the symbols.
        belief: the symbols' moments on the constellation, given that message.
    """
    sizes = [ap.signal.shape[-1] for ap in aps]
    subbands = _Subbands.of(samples, _NARROW if sum(sizes) <= _MOST_RANK else _WIDE)
    roots = [torch.linalg.cholesky_ex(subbands.mean(ap.noise)).L for ap in aps]
    whitening = [torch.linalg.inv_ex(root).inverse for root in roots]

    def snapshots(symbols: Tensor) -> Tensor:
        each = (subbands.snapshots(samples.on_grid(ap.residual(symbols))) for ap in aps)
        return torch.cat([w @ y for w, y in zip(whitening, each, strict=True)], -2)

    y = snapshots(draw)
    values, vectors = _leading_eigenpairs(y)
    power = _above_noise(values, subbands.samples, sum(sizes))
    level, rank = power.sum(-1).mean(-1) / sum(sizes), int(power.flatten(0, 1).any(0).sum())
    local: list[Tensor | None] = [None] * len(aps)
    if not rank:
        return Interference(local), level

    # Soft symbols absorb interference that comes from a user's direction, which slows expectation
    # maximisation down. So one more power step takes the residual of their extrinsic means.
    vectors = vectors[..., :rank] * (power[..., None, :rank] > 0)
    scale = power[..., None, :rank].sqrt() / values[..., None, :rank].clamp_min(1)
    columns = snapshots(_extrinsic(message, belief, subbands, samples)) @ (y.mH @ vectors) * scale
    shared = [
        (root @ u)[:, subbands.of_bin]
        for root, u in zip(roots, columns.split(sizes, -2), strict=True)
    ]
    if rank == _MOST_RANK < sum(sizes):  # the shared columns have run out, and there may be more
        own = subbands.of_bin[samples.bins]
        parts = [times(w[:, own], ap.residual(draw)) for w, ap in zip(whitening, aps, strict=True)]
        white, found = torch.cat(parts, -1), vectors[:, own]
        rest = (white - times(found, times(found.mH, white))).split(sizes, -1)
        local = [
            _local(samples.on_grid(part), root, subbands)
            for part, root in zip(rest, roots, strict=True)
        ]
    return Interference(local, shared), level


def _extrinsic(
    message: Message, belief: Message, subbands: _Subbands, samples: DataSamples
) -> Tensor:
    """The belief's mean without its Onsager term, for the mean slope in each subband."""
    slopes = samples.on_grid(belief.variance / message.variance).sum(1)
    slope = (slopes[:, subbands.windows] * subbands.weights[..., None]).sum(2)
    slope = slope[:, subbands.of_bin[samples.bins]].clamp_max(_MOST_SLOPE)
    return belief.mean + slope / (1 - slope) * (belief.mean - message.mean)


def _local(white: Tensor, root: Tensor, subbands: _Subbands) -> Tensor | None:
    """One access point's columns, from its residual [B, S, M, N] as whitened by `root`."""
    groups = interference.Groups.of(subbands.counts > 0)
    products = outer_products(white, white)[:, 0]
    covariance, samples = groups.pooled(products, subbands.counts, white.shape[3])
    u = interference.columns(covariance, torch.ones_like(covariance.real[..., 0]), samples, groups)
    return None if u is None else root[:, subbands.of_bin] @ u[:, 0]


def _leading_eigenpairs(y: Tensor) -> tuple[Tensor, Tensor]:
    """Of Y Yᴴ, the largest first: values [..., J] and vectors [..., N, J]."""
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(y.shape[-2], _MOST_RANK, generator=generator, dtype=y.dtype).to(y.device)
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(y @ (y.mH @ basis)).Q
    projected = basis.mH @ y
    values, vectors = torch.linalg.eigh((projected @ projected.mH).nan_to_num())
    return values.flip(-1), basis @ vectors.flip(-1)


def _above_noise(values: Tensor, samples: Tensor, antennas: int) -> Tensor:
    """The interference's power θ behind sample eigenvalues [B, W, J], or 0 if chance explains them.

    With c antennas a sample, noise of power 1 lifts an eigenvalue to (1 + θ)(1 + c / θ).
    """
    ratio = antennas / samples[:, None]
    half = (values - 1 - ratio) / 2
    power = half + (half.square() - ratio).clamp_min(0).sqrt()
    return power.where(values > interference.threshold(samples, antennas), 0)
