"""Quantities for a reader, derived from one slot's estimate."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellations_of
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.slot import SlotEstimate

_TINY = 1e-37


def snr_db(estimate: SlotEstimate, frame: Frame) -> Tensor:
    """[K]: a user's data on one bin of one antenna over the noise, as a mean over both."""
    used = _own_bins(frame)
    ratio = (ofdm.power(estimate.response) / estimate.noise_power[:, None].clamp_min(_TINY)).mean(1)
    sent = ratio.new_tensor([c.amplitude**2 for c in constellations_of(frame.constellation).each])
    return 10 * (sent * (ratio * used).sum(0) / used.sum(0)).log10()


def channel_change(estimate: SlotEstimate, frame: Frame) -> Tensor:
    """[S, K]: |G[s] - G[0]|² over |G[0]|², each summed over the antennas and a user's bins."""
    used = _own_bins(frame)

    def energy(response: Tensor) -> Tensor:
        return (ofdm.power(response).sum(1) * used).sum(0)

    first = _response_of(estimate, 0)
    changes = [energy(_response_of(estimate, s) - first) for s in range(len(estimate.phases))]
    return torch.stack(changes) / energy(first).clamp_min(_TINY)


def interference_to_noise(estimate: SlotEstimate) -> Tensor | None:
    """[M]: the interference's power over the noise's, as a mean over the antennas."""
    if estimate.interference_power is None:
        return None
    return (estimate.interference_power / estimate.noise_power.clamp_min(_TINY)).mean(-1)


def _own_bins(frame: Frame) -> Tensor:
    """Bool [M, 1 or K]. A user without data is judged on all bins."""
    return frame.allocation.any(0) | ~frame.allocation.any((0, 1))


def _response_of(estimate: SlotEstimate, symbol: int) -> Tensor:
    """[M, N, K], without building the response of every symbol of a long burst."""
    one, weights = slice(symbol, symbol + 1), estimate.response_weights
    weights = None if weights is None else weights[one]
    # A window's drift is the receiver's doing, and is reported as its clock offset.
    shortened = replace(
        estimate, phases=estimate.phases[one], response_weights=weights, window_drift=None
    )
    return shortened.response_by_symbol[0]
