"""Where a PUSCH's symbols and subcarriers lie: in the standard's waveform, or in Sionna's."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_admm.phy import checks, ofdm

_SUBCARRIERS_PER_PRB = 12


@dataclass(frozen=True)
class Waveform:
    size: int  # of the DFT
    prefixes: tuple[int, ...]  # of each symbol of the slot
    first_prb: int | None = None  # the carrier's common resource blocks; None in Sionna's
    prbs: int = 0
    sample_rate_hz: float = 0.0
    carrier_hz: float = 0.0

    @classmethod
    def of_sionna(cls, grid: Any) -> Self:
        """The allocation fills the DFT and the slot, and all prefixes are alike."""
        return cls(grid.fft_size, (int(grid.cyclic_prefix_length),) * grid.num_ofdm_symbols)

    @classmethod
    def of_standard(cls, carrier: Any, size: int, carrier_hz: float | None) -> Self:
        """TS 38.211, 5.3.1 and 5.4, for the slot that the `CarrierConfig` names."""
        checks.check_count("dft_size", size)
        subcarriers = _SUBCARRIERS_PER_PRB * carrier.n_size_grid
        if size < subcarriers or size % 128:
            raise ValueError(
                f"The DFT size is {size}. It is the sample rate over the subcarrier spacing, and "
                f"must be a multiple of 128 that holds the carrier's {subcarriers} subcarriers."
            )
        if carrier_hz is not None and not (carrier_hz == 0 or 1e5 <= carrier_hz < math.inf):
            raise ValueError(f"carrier_hz is {carrier_hz!r}. Give it in Hz, as in 3.5e9.")
        count = carrier.num_symbols_per_slot
        if carrier.cyclic_prefix == "extended":
            prefixes = [size // 4] * count
        else:  # the first prefix of each half subframe is longer
            symbols = range(count * carrier.slot_number, count * (carrier.slot_number + 1))
            scale = 2**carrier.mu
            prefixes = [size // 128 * (9 + scale * (s % (7 * scale) == 0)) for s in symbols]
        rate = 1e3 * carrier.subcarrier_spacing * size
        first, prbs = carrier.n_start_grid, carrier.n_size_grid
        return cls(int(size), tuple(prefixes), first, prbs, rate, float(carrier_hz or 0))

    @property
    def standard(self) -> bool:
        return self.first_prb is not None

    @property
    def length(self) -> int:
        return sum(self.prefixes) + self.size * len(self.prefixes)

    @property
    def starts(self) -> Tensor:
        """Each window's first sample, counted from the slot's."""
        return (torch.tensor(self.prefixes) + self.size).cumsum(0) - self.size

    @property
    def rotations(self) -> Tensor | None:
        """The standard counts time from the subframe's start. That adds one phase to all."""
        if not self.carrier_hz:
            return None
        return ofdm.carrier_rotations(self.starts, self.carrier_hz, self.sample_rate_hz)

    def lowest_prb(self, config: Any) -> int:
        """Of a `PUSCHConfig`'s allocation, as a common resource block."""
        assert self.first_prb is not None
        whole = config.n_size_bwp is None and not config.n_start_bwp
        lowest = self.first_prb if whole else config.n_start_bwp
        highest, last = lowest + config.num_resource_blocks - 1, self.first_prb + self.prbs - 1
        if lowest < self.first_prb or highest > last:
            raise ValueError(
                f"The PUSCH takes the resource blocks {lowest} to {highest}, but the carrier has "
                f"{self.first_prb} to {last}. Both count from common resource block 0."
            )
        return lowest

    def placed(self, values: Tensor, config: Any) -> Tensor:
        """From a whole slot's [symbols, allocated subcarriers, K] to [S, M, K], with DC first."""
        first, count = config.symbol_allocation
        values = values[first : first + count]
        if self.first_prb is None:
            return torch.fft.ifftshift(values, 1)
        below = _SUBCARRIERS_PER_PRB * (self.lowest_prb(config) - self.first_prb)
        bins = below + torch.arange(values.shape[1]) - _SUBCARRIERS_PER_PRB * self.prbs // 2
        grid = values.new_zeros(len(self.prefixes), self.size, values.shape[-1])
        grid[first : first + count, bins] = values
        return grid
