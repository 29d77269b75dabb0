"""O-RAN block floating point: one exponent for each antenna and block of 12 subcarriers."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from unfolded_admm.fronthaul import oran
from unfolded_admm.fronthaul.base import Codec, check_switch, whole_bits
from unfolded_admm.fronthaul.bits import Reader
from unfolded_admm.fronthaul.oran import BLOCK
from unfolded_admm.fronthaul.payload import Coded
from unfolded_admm.fronthaul.scale import in_units_of, scale_code, scale_value
from unfolded_admm.phy.link import Link

_PEAK = 2**15 - 1  # the format compresses 16-bit integers


@dataclass
class BlockFloatingPoint(Codec):
    """Each block is a byte with the exponent, then I and Q as two's-complement mantissas.

    The header's scale maps the largest part of the signal to the largest 16-bit integer.
    A last block of fewer than 12 subcarriers is sent short. Mantissas are rounded to the nearest
    value, or with `truncate` shifted down as in `oran`.
    """

    name: ClassVar[str] = "bfp"
    bits: int
    truncate: bool = False

    def __post_init__(self) -> None:
        self.bits = whole_bits(self.bits, 2, 16)
        check_switch("truncate", self.truncate)

    def payload_bits(self, link: Link) -> int:
        return int(self._widths(link).sum())

    def write(self, signal: Tensor, symbols: Tensor | None, link: Link) -> Coded:
        parts = torch.view_as_real(signal.mT).flatten(1)
        code = scale_code(parts.abs().amax(-1), link)
        integers = (
            (in_units_of(scale_value(code, link), parts) * _PEAK).round().clamp(-_PEAK, _PEAK)
        )
        integers = integers.unflatten(1, (link.antennas, -1))
        blocks = torch.nn.functional.pad(integers, (0, -integers.shape[-1] % (2 * BLOCK)))
        blocks = blocks.unflatten(-1, (-1, 2 * BLOCK))
        if self.truncate:
            exponent, mantissas = oran.split(blocks.long(), self.bits)
        else:
            # In two's complement, -v needs as many bits as v - 1.
            largest = torch.maximum(blocks, -blocks - 1).amax(-1, keepdim=True)
            exponent = oran.exponent_for(largest, self.bits)
            mantissas = (
                (blocks / (1 << exponent)).round().clamp_max((1 << self.bits - 1) - 1).long()
            )
        values = torch.cat([exponent, mantissas % (1 << self.bits), 0 * exponent], -1)
        return self._coded(code, values, link)

    def read(self, side: Tensor, reader: Reader, link: Link) -> Coded:
        return self._coded(side, reader.take(self._widths(link))[None], link)

    def _coded(self, code: Tensor, values: Tensor, link: Link) -> Coded:
        integers = oran.joined(values[..., :1], values[..., 1:-1], self.bits)
        parts = integers.flatten(2)[..., : 2 * len(link.data_subcarriers)].unflatten(-1, (-1, 2))
        parts = parts * (scale_value(code, link) / _PEAK)[:, None, None, None]
        widths = self._widths(link).expand_as(values).flatten(1)
        return Coded(code, values.flatten(1), widths, torch.view_as_complex(parts).mT)

    def _widths(self, link: Link) -> Tensor:
        """[N, blocks, 26]: the exponent's byte, 24 mantissas, and padding to a whole byte."""
        subcarriers = len(link.data_subcarriers)
        shape = (link.antennas, math.ceil(subcarriers / BLOCK), 2 * BLOCK + 2)
        widths = link.data_subcarriers.new_full(shape, self.bits)
        last = 2 * ((subcarriers - 1) % BLOCK + 1)
        widths[..., 0], widths[..., -1], widths[:, -1, 1 + last :] = 8, 0, 0
        widths[:, -1, -1] = -last * self.bits % 8
        return widths
