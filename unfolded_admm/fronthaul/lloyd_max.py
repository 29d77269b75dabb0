"""The paper's fronthaul: one scalar quantiser for all real and imaginary parts of a block."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from unfolded_admm.fronthaul.allocation import levels_of, quantise
from unfolded_admm.fronthaul.base import Codec, check_switch, whole_bits
from unfolded_admm.fronthaul.bits import Reader
from unfolded_admm.fronthaul.payload import Coded
from unfolded_admm.fronthaul.scale import SCALE_BITS, in_units_of, scale_code, scale_value
from unfolded_admm.phy.link import Link
from unfolded_admm.phy.quantisers import MAX_BITS, fit_positive_levels, midpoints

_LEVEL_BITS = 7  # a fitted level, as a fraction of the top one
_FIT_ITERATIONS = 20


@dataclass
class LloydMax(Codec):
    """The Gaussian Lloyd-Max quantiser, scaled by the block's RMS.

    With `fitted`, a block gets a symmetric codebook of its own where that lowers its error. The
    codebook is paid for within the rate: for each of its bits, one value goes with a bit less.
    So is a slot's channel.
    """

    name: ClassVar[str] = "lloyd_max"
    makes_room: ClassVar[bool] = True
    bits: int
    fitted: bool = False

    def __post_init__(self) -> None:
        self.bits = whole_bits(self.bits, 1, MAX_BITS)
        check_switch("fitted", self.fitted)

    def write(self, signal: Tensor, symbols: Tensor | None, link: Link) -> Coded:
        parts = torch.view_as_real(signal).flatten(1)
        code = scale_code(parts.square().mean(-1).sqrt(), link)
        cells = quantise(in_units_of(scale_value(code, link), parts), self._gaussian_widths(link))
        gaussian = self._gaussian(code, cells, link)
        if not self.fitted or self._shortened(link) > parts.shape[-1]:
            return gaussian
        fitted = self._fit(parts, link)
        errors = [
            (coded.signal - signal).abs().square().sum((1, 2)) for coded in (fitted, gaussian)
        ]
        better = errors[0] < errors[1]
        pairs = zip(fitted[:4], gaussian[:4], strict=True)
        return Coded(*(a.where(better.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))

    def read(self, side: Tensor, reader: Reader, link: Link) -> Coded:
        count = 2 * link.antennas * len(link.data_subcarriers)
        if side >> SCALE_BITS:
            values = reader.take(self._fitted_widths(count, link))
            return self._with_codebook(side % (1 << SCALE_BITS), values, link)
        return self._gaussian(side, reader.take(self._gaussian_widths(link)), link)

    @property
    def _inner_levels(self) -> int:
        """The positive levels below the top one, which is the header's scale."""
        return (1 << self.bits - 1) - 1

    def _shortened(self, link: Link) -> int:
        """How many values go with a bit less, beside a fitted codebook."""
        return self._inner_levels * _LEVEL_BITS + self.payload_bits(link) - self.room(link)

    def _gaussian_widths(self, link: Link) -> Tensor:
        """The payload's bits, spread evenly over the values: [1, 2 N D]."""
        count = 2 * link.antennas * len(link.data_subcarriers)
        ends = torch.arange(count + 1, device=link.channel.device) * self.room(link) // count
        return ends.diff()[None]

    def _gaussian(self, code: Tensor, cells: Tensor, link: Link) -> Coded:
        widths = self._gaussian_widths(link).expand_as(cells)
        parts = levels_of(cells, widths) * scale_value(code, link)[:, None]
        # Fields of no width stand in for the codebook.
        no_codebook = (self._inner_levels, 0)
        values = torch.nn.functional.pad(cells, no_codebook)
        widths = torch.nn.functional.pad(widths, no_codebook)
        return Coded(code, values, widths, _as_signal(parts, link))

    def _fit(self, parts: Tensor, link: Link) -> Coded:
        positive, _ = fit_positive_levels(parts.abs(), self.bits, _FIT_ITERATIONS)
        code = scale_code(positive[:, -1], link)
        scale = scale_value(code, link)
        codebook = in_units_of(scale, positive[:, :-1]) * (1 << _LEVEL_BITS)
        codebook = codebook.long().clamp_max((1 << _LEVEL_BITS) - 1)
        short, full = in_units_of(scale, parts).tensor_split([self._shortened(link)], 1)
        cells = [
            torch.searchsorted(midpoints(levels), group.contiguous(), right=True)
            for levels, group in zip(_levels(codebook), (short, full), strict=True)
        ]
        return self._with_codebook(code, torch.cat([codebook, *cells], 1), link)

    def _with_codebook(self, code: Tensor, values: Tensor, link: Link) -> Coded:
        inner = self._inner_levels
        codebook, short, full = values.tensor_split([inner, inner + self._shortened(link)], 1)
        coarse, fine = _levels(codebook)
        parts = torch.cat([coarse.gather(1, short), fine.gather(1, full)], 1)
        signal = _as_signal(parts * scale_value(code, link)[:, None], link)
        widths = self._fitted_widths(parts.shape[1], link).expand_as(values)
        return Coded(code + (1 << SCALE_BITS), values, widths, signal)

    def _fitted_widths(self, count: int, link: Link) -> Tensor:
        widths = link.data_subcarriers.new_full((1, self._inner_levels + count), self.bits)
        widths[:, : self._inner_levels + self._shortened(link)] -= 1
        widths[:, : self._inner_levels] = _LEVEL_BITS
        return widths


def _levels(codebook: Tensor) -> tuple[Tensor, Tensor]:
    """The levels of the values with a bit less, which are means of neighbours, and of the rest."""
    inner = (codebook.double() + 0.5) / (1 << _LEVEL_BITS)
    positive = torch.cat([inner, inner.new_ones(len(inner), 1)], 1)
    levels = torch.cat([-positive.flip(1), positive], 1)
    return levels.unflatten(1, (-1, 2)).mean(-1), levels


def _as_signal(parts: Tensor, link: Link) -> Tensor:
    return torch.view_as_complex(parts.reshape(len(parts), -1, link.antennas, 2))
