"""Captures simulated from a link, which show what a correct one looks like."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.captures.consistency.fit import Shape
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.link import Link


class Statistics(NamedTuple):
    score: float  # see Shape.compare
    floor_db: float  # likewise
    power_db: float  # of the ADC output, averaged over the symbols in dB

    @classmethod
    def of(cls, samples: Tensor, shape: Shape) -> "Statistics":
        power = ofdm.power(samples).mean((1, 2)).clamp_min(1e-300)
        return cls(*shape.compare(samples), float(10 * power.log10().mean()))


class Replica(NamedTuple):
    """One draw of symbols, channel error and noise for a link with one batch axis."""

    link: Link
    signal: Tensor  # complex [B, M, N], in time
    noise: Tensor  # the same, of unit power

    @classmethod
    def draw(cls, link: Link, rng: np.random.Generator) -> "Replica":
        def normal(like: Tensor) -> Tensor:
            parts = torch.from_numpy(rng.standard_normal((*like.shape, 2)))
            return torch.view_as_complex(parts * 0.5**0.5)

        channel, error = link.channel, link.channel_error[:, None, None, None]
        if error.any():
            # The true channel, given its estimate.
            spread = (error * ofdm.power(channel).mean((1, 2), True)).sqrt()
            channel = (channel + spread * normal(channel)) / (1 + error)
        grid = channel.new_zeros(len(channel), link.dft_size, link.users)
        if link.pilots is not None:
            grid += link.pilots
        points = constellation_named(link.constellation).tensor(channel)
        labels = rng.integers(len(points), size=(len(grid), len(link.data_subcarriers), link.users))
        grid[:, link.data_subcarriers] = points[labels]
        through = ofdm.through_channel if link.taps is None else ofdm.through_taps
        signal = ofdm.to_time(through(channel, grid))
        return cls(link, signal, normal(signal))

    def samples(self, gain: float = 1.0, noise_power: Tensor | None = None) -> Tensor:
        """The ADC output, with the channel scaled by `gain` and perhaps another noise power [B]."""
        noise_power = self.link.noise_power if noise_power is None else noise_power
        received = gain * self.signal + noise_power.sqrt()[:, None, None] * self.noise
        parts = torch.view_as_real(received).flatten(1)
        cells = torch.searchsorted(self.link.adc_thresholds.contiguous(), parts, right=True)
        return torch.view_as_complex(self.link.adc_levels.gather(1, cells).view(*received.shape, 2))
