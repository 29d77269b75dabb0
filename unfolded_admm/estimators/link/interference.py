"""Signals that the slot does not declare, as a low-rank covariance U Uᴴ on each few bins.

The residual's sample covariance is whitened by the noise. Eigenvalues beyond the edge of the
Marchenko-Pastur law, (1 + √(N / samples))², are interference. The linear step takes the columns
of U as further users, with Gaussian symbols.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm

_BINS = 4  # that share a covariance; each neighbouring group counts half
_MARGIN = 1.4  # on the edge of the law
_RAMP = 0.2  # of that threshold, over which an eigenvalue comes to count in full
_MOST_RANK = 6
_OWN_SHARE = 0.1  # of a user's power, which its distortion and a first fit's error may leave


@dataclass(frozen=True)
class Groups:
    """Adjacent bins that share a covariance. No group or mean crosses an edge of the slot's band,
    since a neighbour most likely begins or ends there."""

    of_bin: Tensor  # int [M]
    firsts: Tensor  # int [groups], each one's lowest bin
    joined: Tensor  # [groups], 1 where the group before lies on the same side of every edge

    @classmethod
    def of(cls, used: Tensor) -> "Groups":
        """From the slot's bins, bool [M]. Narrow gaps between them belong to the band."""
        shifts = range(-_BINS, _BINS + 1)
        widened = torch.stack([used.roll(shift) for shift in shifts]).any(0)
        band = torch.stack([widened.roll(shift) for shift in shifts]).all(0)
        edge, bins = band != band.roll(1), torch.arange(len(used), device=used.device)
        begins = (bins - (bins * edge).cummax(0).values) % _BINS == 0
        return cls(begins.cumsum(0) - 1, bins[begins], ~edge[begins])

    def pooled(self, products: Tensor, counts: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
        """From sums [B, M, ...] of `counts` [M] samples, means [B, groups, ...] and their samples.

        Where there are few samples, as with pilots alone, the mean reaches further.
        """
        sums, counts = self._sums(products.flatten(2)), self._sums(counts[None, :, None])
        typical, spread = float(counts[counts > 0].quantile(0.1)) if counts.any() else 1.0, 8 / 3
        for passes in range(8):  # noqa: B007
            sums, counts = self._smoothed(sums), self._smoothed(counts)
            if typical * spread >= 3 * antennas:
                break
            spread = (spread**2 + 2 * torch.pi) ** 0.5  # the groups that binomial weights amount to
        means = (sums * (1 / counts.clamp_min(1e-9))).unflatten(2, products.shape[2:])
        return means, (counts[0, :, 0] * (spread / 4 ** (passes + 1))).clamp_min(1e-9)

    def _sums(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(len(values), values.shape[2], len(self.firsts))
        return sums.scatter_add(2, self.of_bin.expand_as(values.mT), values.mT).mT

    def _smoothed(self, values: Tensor) -> Tensor:
        below, above = (self.joined.roll(shift)[:, None] for shift in (0, -1))
        return (values.roll(1, 1) * below + values.roll(-1, 1) * above).add(values, alpha=2)


def threshold(samples: Tensor, antennas: int) -> Tensor:
    return _MARGIN * (1 + (antennas / samples).sqrt()).square()[:, None]


def faded_in(ratio: Tensor) -> Tensor:
    """From 0 to 1, as a value's `ratio` to its threshold passes 1."""
    return ((ratio - 1) / _RAMP).clamp(0, 1)


def columns(
    covariance: Tensor, noise: Tensor, samples: Tensor, groups: Groups, users: Tensor | None = None
) -> Tensor | None:
    """U [B, 1, M, N, J], strongest first, from a `covariance` [B, groups, N, N] and its white part.

    It is None where there is no interference. Along the channels of the `users` [B, M, N, K], if
    they are given, it must also exceed what those may have left themselves.
    """
    antennas, root = covariance.shape[-1], noise.sqrt()[..., None]
    white, edge = covariance / (root * root.mT), threshold(samples, antennas)
    # No eigenvalue is further from 1 than the norm of the difference, which clears most groups.
    excess = torch.view_as_real(white - torch.eye(antennas, device=white.device))
    suspect = (excess.square().sum((2, 3, 4)) > (edge[:, 0] - 1).square()).nonzero(as_tuple=True)
    values, vectors = torch.linalg.eigh(white[suspect].nan_to_num())
    limit = edge[suspect[1]]
    if users is not None:
        along = vectors.mH @ (users[:, groups.firsts] / root)[suspect]
        limit = limit + _OWN_SHARE * ofdm.power(along).sum(-1)
    kept = (values - 1).clamp_min(0) * faded_in(values / limit)
    if not (rank := min(int(kept.any(0).sum()), _MOST_RANK)):
        return None
    found = white.new_zeros(*white.shape[:-1], rank)
    vectors = vectors * (vectors[:, :1] + 1e-20).sgn().conj()  # whatever phase LAPACK chose
    found[suspect] = (vectors * kept.sqrt()[:, None])[..., -rank:].flip(-1)
    on_bins = ofdm.picked((found * root).movedim(1, -1), groups.of_bin)
    return on_bins.movedim(-1, 1)[:, None]


def white_share(covariance: Tensor, power: Tensor, samples: Tensor) -> Tensor:
    """The share [B, 1, 1, 1] of each antenna's `power` [B, 1, N] that is not interference.

    It is the mean of the eigenvalues that stay below the threshold, from their median on.
    """
    root = power.sqrt()[..., None]
    values = torch.linalg.eigvalsh((covariance / (root * root.mT)).nan_to_num())
    edge, level = (
        threshold(samples, values.shape[-1]),
        values.flatten(1).median(1).values[:, None, None],
    )
    for _ in range(3):
        white = values <= level * edge
        level = (values * white).sum((1, 2), keepdim=True) / white.sum((1, 2), keepdim=True)
    return level[..., None].clamp(1e-6, 1)


def weighting(variance: Tensor, u: Tensor | None) -> Callable[[Tensor], Tensor]:
    """r ↦ (diag(variance) + U Uᴴ)⁻¹ r for [B, S, M, N], by Woodbury's identity.

    In a symbol with more noise, the interference is taken as louder by the same factor.
    """
    if u is None:
        return lambda r: r / variance
    least = variance.amin(1, keepdim=True)
    white = (u * least.rsqrt()[..., None]).movedim(2, -1)
    directions: list[Tensor] = []
    for column in white.unbind(3):  # [B, 1, N, M]
        filtered = column - sum(d * (d.conj() * column).sum(2, True) for d in directions)
        directions.append(filtered * (1 + (column.conj() * filtered).real.sum(2, True)).rsqrt())
    unit = variance.rsqrt().mT

    def weighted(r: Tensor) -> Tensor:
        r = r.mT * unit
        return ((r - sum(d * (d.conj() * r).sum(2, True) for d in directions)) * unit).mT

    return weighted
