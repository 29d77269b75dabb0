"""A chain's gain and error power in each eigenmode, learned from draws with known symbols.

A chain is ADC, estimator and codec together. Every chain gets the same model: two tables over an
access point's SNR and a mode's share of it, read by bilinear interpolation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_admm.detection.network import Network, Statistics
from unfolded_admm.phy import ofdm

_AP_SNR_DB = (-30.0, 4.0, 26)  # first node, step, nodes
_SHARE_DB = (-44.0, 4.0, 15)
_SHAPE = (_AP_SNR_DB[2], _SHARE_DB[2])
_BORROWED = 20.0  # a node counts its neighbours' mean as this many values of its own
_TINY = 1e-12


@dataclass(frozen=True)
class Calibration:
    """Get one from `Calibrator.result`."""

    gain: Tensor  # [AP SNR nodes, share nodes]
    error: Tensor  # likewise; of the error power over the access point's signal plus noise

    def combine(self, network: Network, signal: Tensor) -> Statistics:
        """The statistics of decoded signals [..., D, N] that came through this chain."""
        nodes, weights, power = _placed(network)
        gain, error = (
            (table.to(weights).take(nodes) * weights).sum(-1) for table in (self.gain, self.error)
        )
        return network.combine(signal, gain, error * power)


class Calibrator:
    """Gathers a chain's moments, in constant memory."""

    def __init__(self) -> None:
        self._sums = torch.zeros(4, _SHAPE[0] * _SHAPE[1], dtype=torch.float64)

    def add(self, network: Network, signal: Tensor, symbols: Tensor) -> "Calibrator":
        """Add decoded signals [..., D, N], with the `symbols` [..., D, K] that were sent."""
        received = network.in_modes(signal)
        clean = network.clean_modes(symbols)
        nodes, weights, power = _placed(network)
        received, clean = torch.broadcast_tensors(received / power.sqrt(), clean / power.sqrt())
        cross = (received * clean.conj()).real
        moments = torch.stack(
            [torch.ones_like(cross), ofdm.power(clean), cross, ofdm.power(received)]
        )
        spread = moments[..., None] * weights
        self._sums.index_add_(
            1, nodes.expand_as(spread[0]).flatten().cpu(), spread.flatten(1).cpu()
        )
        return self

    def result(self) -> Calibration:
        if not self._sums[0].any():
            raise ValueError("The calibrator has no draws. Call add first.")
        count, clean, cross, received = self._sums
        own_gain = cross / clean.clamp_min(_TINY**2)
        # A gain measured in much error is worth less, and a chain never turns the signal round.
        own_error = (received - own_gain * cross) / count.clamp_min(_TINY)
        gain = _smoothed(own_gain, clean / own_error.clamp_min(_TINY**2)).clamp_min(0)
        error = (received - 2 * gain * cross + gain**2 * clean) / count.clamp_min(_TINY)
        error = _smoothed(error, count).clamp_min(_TINY)
        return Calibration(gain.view(_SHAPE), error.view(_SHAPE))


def _placed(network: Network) -> tuple[Tensor, Tensor, Tensor]:
    """Each mode's four nodes and their weights, [..., D, N, 4], and its signal plus noise power."""
    ap_snr = network.snr.mean((-2, -1), keepdim=True) + _TINY
    row, row_weight = _between(ap_snr, *_AP_SNR_DB)
    column, column_weight = _between(network.snr / ap_snr, *_SHARE_DB)
    nodes = row[..., None] * _SHAPE[1] + column[..., None, :]
    weights = row_weight[..., None] * column_weight[..., None, :]
    return nodes.flatten(-2), weights.flatten(-2), 1 + ap_snr


def _between(ratio: Tensor, first_db: float, step_db: float, nodes: int) -> tuple[Tensor, Tensor]:
    position = ((10 * ratio.log10() - first_db) / step_db).clamp(0, nodes - 1)
    below = position.long().clamp_max(nodes - 2)
    fraction = position - below
    return torch.stack([below, below + 1], -1), torch.stack([1 - fraction, fraction], -1)


def _smoothed(values: Tensor, weight: Tensor) -> Tensor:
    """Nodes with little `weight` take after the nearest nodes that have some."""
    grid = torch.cartesian_prod(*(torch.arange(size, dtype=values.dtype) for size in _SHAPE))
    trust = weight / (weight + _BORROWED)
    near = (-3 * torch.cdist(grid, grid)).exp() * (trust + _TINY**8)
    return trust * values + (1 - trust) * (near @ values) / near.sum(1)
