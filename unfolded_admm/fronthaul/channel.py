"""The channel and the users' phases inside a slot's packet.

Both are expanded in orthonormal bases and rounded to one step. That is reverse water-filling: a
weak user or an empty delay rounds to zero, and costs next to nothing.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_admm.fronthaul.bits import Reader
from unfolded_admm.phy import ofdm

_DELAYS_PER_SAMPLE = 4
_UNSPANNED = 1e-5  # of the power of a path inside the window, at most
_PHASE_GROUP = 4  # cosines that share a width
_WIDEST = 15


class Fields(NamedTuple):
    values: Tensor
    widths: Tensor

    @classmethod
    def joined(cls, *parts: tuple[Tensor, Tensor]) -> "Fields":
        pairs = [torch.broadcast_tensors(*part) for part in parts]
        return cls(*(torch.cat([pair[i].flatten() for pair in pairs]) for i in (0, 1)))


class Sent(NamedTuple):
    response: Tensor  # complex [M, N, K]
    phases: Tensor  # [S, K]


class ChannelCoder:
    """For the bins `used` [M] and the `delays` of a frame, whose data fill `symbols` of S."""

    def __init__(
        self, used: Tensor, delays: tuple[float, float], length: int, symbols: int
    ) -> None:
        self._used, self._symbols = used, symbols
        self.basis = _basis(used.numpy().tobytes(), delays)
        time = (torch.arange(length, dtype=torch.float64) + 0.5) / length
        cosines = (math.pi * time[:, None] * torch.arange(length)).cos()
        self._cosines = cosines / cosines.norm(dim=0)
        self._phase_groups = math.ceil(length / _PHASE_GROUP)

    def bits_at(self, antennas: int, users: int, width: int) -> int:
        """The bits that it takes if every value has `width` bits."""
        channel = self.basis.shape[1] * (4 + 2 * antennas * width)
        return users * (8 + channel + self._phase_groups * (4 + _PHASE_GROUP * width))

    def write(self, response: Tensor, phases: Tensor, step: float) -> tuple[Fields, Sent] | None:
        """None if the step is too fine for the widest field."""
        modes = torch.einsum("ui,unk->kin", self.basis.conj(), response[self._used])
        taps = (torch.view_as_real(modes).flatten(2) / step).round()
        if taps.abs().max() >= 1 << _WIDEST - 1:
            return None
        phase_codes = (phases.mT @ self._cosines * self._phase_gain(taps)).round()
        phase_codes = pad(phase_codes, (0, -phase_codes.shape[1] % _PHASE_GROUP))
        phase_codes = phase_codes.view(len(phase_codes), -1, _PHASE_GROUP)
        if phase_codes.abs().max() >= 1 << _WIDEST - 1:
            return None
        fields = Fields.joined(*_groups(taps.long()), *_groups(phase_codes.long()))
        return fields, self._values(taps, phase_codes, step)

    def read(self, reader: Reader, antennas: int, users: int, step: float) -> Sent:
        taps = _read_groups(reader, users, self.basis.shape[1], 2 * antennas)
        phase_codes = _read_groups(reader, users, self._phase_groups, _PHASE_GROUP)
        return self._values(taps.double(), phase_codes.double(), step)

    def _phase_gain(self, taps: Tensor) -> Tensor:
        """Steps per radian [K, 1], at which a phase's error costs what a tap's does."""
        return (taps.square().sum((1, 2))[:, None] / self._symbols).sqrt()

    def _values(self, taps: Tensor, phase_codes: Tensor, step: float) -> Sent:
        modes = torch.view_as_complex(taps.unflatten(2, (-1, 2))) * step
        response = modes.new_zeros(len(self._used), modes.shape[2], len(modes))
        response[self._used] = torch.einsum("ui,kin->unk", self.basis, modes)
        gain = self._phase_gain(taps).clamp_min(1e-9)
        weights = phase_codes.flatten(1)[:, : len(self._cosines)] / gain
        return Sent(response, self._cosines @ weights.mT)


def _bit_length(values: Tensor) -> Tensor:
    return torch.frexp(values.double()).exponent.long()


def _groups(values: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Of integers [K, groups, size]: each user's widest width, each group's width, the values."""
    zigzag = 2 * values.abs() - (values > 0).long()
    widths = _bit_length(zigzag.amax(-1, keepdim=True))
    widest = widths.amax(1, keepdim=True)
    return [(widest, torch.tensor(4)), (widths, _bit_length(widest)), (zigzag, widths)]


def _read_groups(reader: Reader, users: int, groups: int, size: int) -> Tensor:
    widest = reader.take(torch.full((users, 1, 1), 4))
    widths = reader.take(_bit_length(widest).expand(-1, groups, 1))
    zigzag = reader.take(widths.expand(-1, -1, size))
    return (zigzag + 1) // 2 * (zigzag % 2 * 2 - 1)


@lru_cache(16)
def _basis(mask: bytes, window: tuple[float, float]) -> Tensor:
    """Orthonormal columns [U, R] that span the paths in the window, each near one delay.

    Gram-Schmidt with pivoting, since eigenvectors would differ between the two ends' libraries.
    """
    used = torch.from_numpy(np.frombuffer(mask, bool).copy())
    count = math.ceil(_DELAYS_PER_SAMPLE * (window[1] - window[0])) + 1
    delays = torch.linspace(*window, count, dtype=torch.float64)
    rest = ofdm.path_response(delays, len(used)).mT[used] / used.sum().double().sqrt()
    earlier_first = 1 - 0.01 * torch.arange(count, dtype=torch.float64) / count
    columns: list[Tensor] = []
    while (power := ofdm.power(rest).sum(0)).max() > _UNSPANNED:
        pivot = (power * earlier_first).argmax()
        columns.append(rest[:, pivot] / power[pivot].sqrt())
        rest.addr_(columns[-1], columns[-1].conj() @ rest, alpha=-1)
    return torch.stack(columns, 1)
