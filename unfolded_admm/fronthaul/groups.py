"""Signed integers in groups that share a width, so that small values cost few bits."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.fronthaul.bits import Reader

_WIDEST = 15


class Fields(NamedTuple):
    values: Tensor
    widths: Tensor

    @classmethod
    def joined(cls, *parts: tuple[Tensor, Tensor]) -> "Fields":
        pairs = [torch.broadcast_tensors(*part) for part in parts]
        return cls(*(torch.cat([pair[i].flatten() for pair in pairs]) for i in (0, 1)))

    @property
    def bits(self) -> int:
        return int(self.widths.sum())


def fits(values: Tensor) -> bool:
    """Whether the widest field holds them."""
    return bool(values.abs().max() < 1 << _WIDEST - 1)


def write(values: Tensor) -> Fields:
    """Of integers [rows, groups, size]: each row's widest width, each group's width, the values."""
    zigzag = 2 * values.long().abs() - (values > 0).long()
    widths = _bit_length(zigzag.amax(-1, keepdim=True))
    widest = widths.amax(1, keepdim=True)
    return Fields.joined((widest, torch.tensor(4)), (widths, _bit_length(widest)), (zigzag, widths))


def read(reader: Reader, rows: int, groups: int, size: int) -> Tensor:
    """The integers, in float64."""
    widest = reader.take(torch.full((rows, 1, 1), 4))
    widths = reader.take(_bit_length(widest).expand(-1, groups, 1))
    zigzag = reader.take(widths.expand(-1, -1, size))
    return ((zigzag + 1) // 2 * (zigzag % 2 * 2 - 1)).double()


def _bit_length(values: Tensor) -> Tensor:
    return torch.frexp(values.double()).exponent.long()
