"""A slot's resource grid as a codec sees it, in any version of the packet."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_admm.fronthaul.channel import Sent
from unfolded_admm.fronthaul.payload import SlotLink
from unfolded_admm.phy.constellations import NAMES, constellations_of
from unfolded_admm.phy.frame import Frame, in_frequency_order


class SlotGrid:
    """Lines up the n data samples of a frame, on the CPU and in float64."""

    def __init__(self, frame: Frame) -> None:
        pilots = frame.pilots.detach().reshape(-1, *frame.pilots.shape[-3:])
        if (pilots != pilots[:1]).any():
            raise ValueError(
                f"frame has the pilots of several slots, {tuple(frame.pilots.shape[:-3])}. "
                "Pass that of one, as in slot[0].frame."
            )
        self.frame = replace(frame, pilots=pilots[0])
        self.pilots = pilots[0].to("cpu", torch.complex128)
        self.length, self.size, self.users = self.pilots.shape
        self.amplitudes, allocation = frame.amplitudes.cpu(), frame.allocation.cpu()

        self.places = in_frequency_order(allocation.any(-1))
        self.bins = self.places % self.size
        self._allocation = allocation.flatten(0, 1)[self.places]
        self.data_bins, self.bin_index = self.bins.unique(return_inverse=True)
        self.data_symbols = len((self.places // self.size).unique())

        # Decisions need one named constellation on the bins. Else all users go as a waveform.
        name = getattr(constellations_of(frame.constellation), "name", None)
        self.constellation = name if name in NAMES and not frame.dft_spread else None

    def on_data(self, grid: Tensor) -> Tensor:
        """The data samples [n, ...] of a grid [S, M, ...]."""
        return in_float64(grid).flatten(0, 1)[self.places]

    def data_response(self, channel: Sent) -> Tensor:
        """The channel of each data sample, complex [n, N, K]."""
        by_symbol = torch.einsum("qmnk,sqk->smnk", channel.terms, channel.weights)
        return self.on_data(by_symbol) * self._allocation[:, None]

    def link(self, response: Tensor, noise_power: float) -> SlotLink:
        """The data as one long OFDM symbol with the `response` [1, n, N, K]."""
        one = torch.ones(1, dtype=torch.float64)
        return SlotLink(
            taps=None,
            response=response,
            data_subcarriers=torch.arange(len(self.places)),
            pilots=None,
            noise_power=noise_power * one,
            adc_levels=one.new_tensor([[-1, 1]]) / math.sqrt(math.pi),  # a sign's best levels
            adc_thresholds=0 * one[None],
            channel_error=0 * one,
            constellation=self.constellation or "qpsk",
            dft_size=len(self.places),
        )


def in_float64(values: Tensor) -> Tensor:
    return values.detach().to("cpu", torch.promote_types(values.dtype, torch.float64))
