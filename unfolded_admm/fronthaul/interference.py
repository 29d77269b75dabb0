"""The interference inside a slot's packet: the columns U of its covariance in each subband.

A codec needs them to spend bits where a neighbour is heard, and the central unit starts from them.
"""

import math

import torch
from torch import Tensor

from unfolded_admm.fronthaul import groups
from unfolded_admm.fronthaul.bits import Reader
from unfolded_admm.fronthaul.groups import Fields

_BINS = 8  # of a subband
_RANK_BITS, _STEP_BITS = 3, 7
_STEPS_PER_OCTAVE, _TOP_OCTAVE = 4, 6  # of the step, over the packet's unit
_ERROR = 0.25  # the power of an entry's rounding error over the noise, if there is room


class InterferenceCoder:
    """For the `bins` [D] that have data, of `size` in all."""

    def __init__(self, bins: Tensor, size: int) -> None:
        self._bins, self._size = bins, size
        _, self._subband, self._widths = (bins // _BINS).unique(
            return_inverse=True, return_counts=True
        )

    def write(self, u: Tensor | None, noise: float, budget: int) -> tuple[Fields, Tensor | None]:
        """U [M, N, J] in at most `budget` bits, and what it decodes to."""
        if u is not None:
            parts = torch.view_as_real(self._by_subband(u).permute(2, 0, 1)).flatten(2)
            octaves = _TOP_OCTAVE - math.log2(6 * _ERROR * noise + 1e-300) / 2
            finest = min(round(_STEPS_PER_OCTAVE * octaves), (1 << _STEP_BITS) - 1)
            for step in range(finest, -1, -1):
                integers = (parts / _step_size(step)).round()
                integers = integers[integers.flatten(1).any(1)]
                if not len(integers):
                    break
                head = torch.tensor([len(integers), step]), torch.tensor([_RANK_BITS, _STEP_BITS])
                fields = Fields.joined(head, groups.write(integers))
                if groups.fits(integers) and fields.bits <= budget:
                    return fields, self._values(integers, step)
        return Fields(torch.tensor([0]), torch.tensor([_RANK_BITS])), None

    def read(self, reader: Reader, antennas: int) -> Tensor | None:
        if not (rank := int(reader.take(torch.tensor([_RANK_BITS])))):
            return None
        step = int(reader.take(torch.tensor([_STEP_BITS])))
        return self._values(groups.read(reader, rank, len(self._widths), 2 * antennas), step)

    def _by_subband(self, u: Tensor) -> Tensor:
        """The columns [W, N, J] of each subband's mean covariance, the strongest first."""
        on_data = u[self._bins]
        total = u.new_zeros(len(self._widths), u.shape[1], u.shape[1])
        total = total.index_add(0, self._subband, on_data @ on_data.mH)
        power, vectors = torch.linalg.eigh(total / self._widths[:, None, None])
        columns = vectors * power.clamp_min(0).sqrt()[:, None]
        return columns.flip(-1)[..., : (1 << _RANK_BITS) - 1]

    def _values(self, integers: Tensor, step: int) -> Tensor:
        columns = torch.view_as_complex(integers.unflatten(2, (-1, 2))).permute(1, 2, 0)
        u = columns.new_zeros(self._size, *columns.shape[1:])
        return u.index_copy(0, self._bins, columns[self._subband] * _step_size(step))


def _step_size(code: int) -> float:
    return 2 ** (_TOP_OCTAVE - code / _STEPS_PER_OCTAVE)
