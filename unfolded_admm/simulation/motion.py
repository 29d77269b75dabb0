"""Channels of moving users, as sums of still channels with one Doppler shift each.

A path's phasor exp(2πj ν t) is smooth in its shift ν, so interpolation between a few shifts, the
Chebyshev nodes, reproduces it over the whole slot. All paths of all users then share those shifts,
and the cost of sending does not depend on the number of paths.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.simulation.streams import Stream

_TOLERANCE = 1e-6  # of the interpolation, relative to a path's amplitude


class DopplerChannel(NamedTuple):
    """G(t) = Σ_q terms[q] exp(2πj shifts[q] t / M), with t in samples from the first window."""

    terms: Tensor  # complex [B, L, Q, M, N, K]
    shifts: Tensor  # float64 [Q], in subcarrier spacings

    @classmethod
    def still(cls, response: Tensor) -> "DopplerChannel":
        return cls(response[:, :, None], torch.zeros(1, dtype=torch.float64))

    def spectrum(self, grid: Tensor, prefix: int) -> Tensor:
        """What arrives of `grid` [B, S, M, K], inter-carrier interference included."""
        if not self.shifts.any():
            return through(self.terms[:, :, 0], grid)
        phasors = self._phasors(grid.shape[1], prefix)
        signal = torch.zeros((), dtype=grid.dtype)
        for term, phasor in zip(self.terms.unbind(2), phasors, strict=True):
            signal = torch.addcmul(signal, ofdm.to_time(through(term, grid)), phasor[..., None])
        return ofdm.to_frequency(signal)

    def course(self, symbols: int, prefix: int) -> "Course":
        means = self._phasors(symbols, prefix).mean(-1).T
        return Course(self.terms, means[None, :, :, None], torch.zeros(1, 1, 1))

    def _phasors(self, symbols: int, prefix: int) -> Tensor:
        """Complex [Q, S, M]: each term's factor on each sample."""
        bins, rate = self.terms.shape[3], 2j * math.pi * self.shifts[:, None]
        at_start = torch.exp(rate * torch.arange(symbols) * (bins + prefix) / bins)
        within = torch.exp(rate * torch.arange(bins) / bins)
        return at_start.to(self.terms)[:, :, None] * within.to(self.terms)[:, None]


class Course(NamedTuple):
    """The short form of a channel's mean over each symbol's window."""

    terms: Tensor  # complex [B, L, Q, M, N, K]
    weights: Tensor  # complex [B or 1, S, Q, K or 1]
    slip: Tensor  # [B, L, S] or zero, the delay in samples that the clock offset adds

    def by_symbol(self) -> Tensor:
        """Complex [B, L, S, M, N, K]."""
        response = torch.einsum("blqmnk,bsqk->blsmnk", self.terms, self.weights)
        if not self.slip.any():
            return response
        return response * ofdm.path_response(self.slip, response.shape[3])[..., None, None]


def through(response: Tensor, grid: Tensor) -> Tensor:
    """[B, L, M, N, K] and [B, S, M, K] to [B, L, S, M, N]."""
    return torch.einsum("blmnk,bsmk->blsmn", response, grid)


def node_angles(turns: float) -> Tensor:
    """The angles [Q] whose cosines are the shifts, if the largest makes `turns` over the slot."""
    count = 2
    # The error of Chebyshev interpolation is at most 2 (π turns)^Q / Q!.
    while count * math.log(math.pi * turns) - math.lgamma(count + 1) > math.log(_TOLERANCE / 2):
        count += 1
    return math.pi * (torch.arange(count, dtype=torch.float64) + 0.5) / count


def path_shares(shape: tuple[int, ...], nodes: Tensor, stream: Stream) -> Tensor:
    """Give each path a uniform angle, and share it out among the nodes: [Q, *shape]."""
    angles = math.pi * stream.uniform(*shape).double()
    orders = torch.arange(1, len(nodes))
    of_nodes, of_paths = (nodes[:, None] * orders).cos(), (angles[..., None] * orders).cos()
    return ((1 + 2 * torch.einsum("qn,...n->q...", of_nodes, of_paths)) / len(nodes)).float()


def fading_taps(taps: Tensor, count: int, stream: Stream) -> Tensor:
    """Split `taps` [B, L, R, N, K] into `count` terms [Q, ...] that add up to them.

    Independent Gaussian terms at the nodes have Jakes's correlation J0. These are such terms,
    with each tap's mean power over the antennas, drawn under the condition of their sum.
    """
    deviation = (ofdm.power(taps).mean(3, True) / count).sqrt()
    fresh = deviation * stream.complex_normal(count, *taps.shape)
    return taps / count + fresh - fresh.mean(0)
