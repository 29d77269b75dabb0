"""What both an access point and the central unit know."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from types import EllipsisType
from typing import ClassVar, Self

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_device, common_batch

Index = int | slice | EllipsisType | None


@dataclass(eq=False, repr=False)
class Link:
    """Everything in an `Observation` but its samples. Get one from `observation.link`."""

    taps: Tensor | None  # complex [..., R, N, K]; exactly one of taps and response is set
    response: Tensor | None  # complex [..., M, N, K]
    data_subcarriers: Tensor  # int [D]
    pilots: Tensor | None  # complex [..., M, K or 1]
    noise_power: Tensor  # [...]
    adc_levels: Tensor  # [..., Q]
    adc_thresholds: Tensor  # [..., Q-1]
    channel_error: Tensor  # [...]
    constellation: str
    dft_size: int

    # How many trailing axes of each batched field are not batch axes.
    _OWN_AXES: ClassVar[dict[str, int]] = {
        "taps": 3,
        "response": 3,
        "pilots": 2,
        "noise_power": 0,
        "adc_levels": 1,
        "adc_thresholds": 1,
        "channel_error": 0,
    }

    @property
    def channel(self) -> Tensor:
        """`taps` or `response`, whichever was given."""
        channel = self.response if self.taps is None else self.taps
        assert channel is not None
        return channel

    @property
    def antennas(self) -> int:
        return self.channel.shape[-2]

    @property
    def users(self) -> int:
        return self.channel.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        return common_batch(self._batch_shapes())

    def data_response(self) -> Tensor:
        """G on the data subcarriers, complex [..., D, N, K]."""
        if self.taps is None:
            return self.channel[..., self.data_subcarriers, :, :]
        return ofdm.frequency_response(self.taps, self.dft_size, self.data_subcarriers)

    def pilot_spectrum(self) -> Tensor:
        """What the pilots cause at the antennas, complex [..., M, N]."""
        if self.pilots is None:
            return self.channel.new_zeros(self.dft_size, self.antennas)
        if self.taps is None:
            return ofdm.through_channel(self.channel, self.pilots)
        return ofdm.through_taps(self.taps, self.pilots)

    def user_power(self) -> Tensor:
        """Each user's channel power, averaged over all subcarriers and antennas, [..., K]."""
        per_row = ofdm.power(self.channel).mean(-2)
        return per_row.mean(-2) if self.taps is None else per_row.sum(-2)

    def antenna_power(self) -> Tensor:
        """The mean power at each ADC's input that this link predicts, [..., N]."""
        data = ofdm.power(self.data_response()).sum((-3, -1))
        pilots = ofdm.power(self.pilot_spectrum()).sum(-2)
        return (data + pilots) / self.dft_size + self.noise_power[..., None]

    def map(self, function: Callable[[Tensor, int], Tensor]) -> Self:
        """A copy, unchecked, with `function(field, its batch rank)` for each batched field."""
        result = copy.copy(self)
        for name, shape in self._batch_shapes().items():
            vars(result)[name] = function(getattr(self, name), len(shape))
        return result

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self:
        """Select along the batch axes."""
        batch = self.batch_shape
        parts = index if isinstance(index, tuple) else (index,)
        if sum(part is not None and part is not ... for part in parts) > len(batch):
            raise IndexError(f"Index {index} has more axes than the batch shape {tuple(batch)}.")

        def select(field: Tensor, rank: int) -> Tensor:
            own = field.shape[rank:]
            # The closing slices keep an ellipsis from reaching past the batch axes.
            return field.expand((*batch, *own))[(*parts, *[slice(None)] * len(own))]

        return self.map(select)

    def to(self, device: torch.device | str) -> Self:
        """A copy on `device`."""
        check_device(device)
        result = self.map(lambda field, _: field.to(device))
        vars(result)["data_subcarriers"] = self.data_subcarriers.to(device)
        return result

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(batch={tuple(self.batch_shape)}, M={self.dft_size}, "
            f"D={len(self.data_subcarriers)}, N={self.antennas}, K={self.users}, "
            f"Q={self.adc_levels.shape[-1]}, constellation={self.constellation!r})"
        )

    def _batch_shapes(self) -> dict[str, tuple[int, ...]]:
        fields = ((name, getattr(self, name), own) for name, own in self._OWN_AXES.items())
        return {name: f.shape[: f.ndim - own] for name, f, own in fields if f is not None}
