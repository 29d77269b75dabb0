"""A layer's two FFTs, and its access to the data subcarriers."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.compiling import stored


class Spectrum(NamedTuple):
    """The unitary DFT of a signal. Its scale is applied late, where it costs no pass of its own."""

    unscaled: Tensor  # [B, N, M, 2]
    places: Tensor  # [B, 2 N D], of the data subcarriers

    @classmethod
    def of(cls, signal: Tensor, data_index: Tensor) -> "Spectrum":
        """From the time signal [B, N, 2M]."""
        values = torch.fft.fft(torch.view_as_complex(signal.unflatten(-1, (-1, 2))))
        return cls(torch.view_as_real(values), data_index.expand(signal.shape[0], -1))

    @property
    def dft_size(self) -> int:
        return self.unscaled.shape[2]

    def on_data(self) -> Tensor:
        """[B, 2, N, D]."""
        values = self.unscaled.flatten(1).gather(1, self.places) * self.dft_size**-0.5
        return stored(values.unflatten(1, (2, self.unscaled.shape[1], -1)))

    def in_time(self, on_data: Tensor, gain_elsewhere: Tensor) -> Tensor:
        """The signal with `on_data` on the data subcarriers, and a gain [B, 1, 2M] on the rest."""
        values = (self.unscaled.flatten(2) * (gain_elsewhere * (1 / self.dft_size))).flatten(1)
        values.scatter_(1, self.places, stored(on_data * self.dft_size**-0.5).flatten(1))
        signal = torch.fft.ifft(
            torch.view_as_complex(values.view_as(self.unscaled)), norm="forward"
        )
        return torch.view_as_real(signal).flatten(2)
