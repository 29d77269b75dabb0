"""The channel and the users' phases inside a slot's packet.

Both are expanded in orthogonal bases and rounded to one step. That is reverse water-filling: a
weak user, an empty delay or the change of a user that stands still rounds to zero, and costs next
to nothing.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_admm.estimators.link.phases import phasor
from unfolded_admm.fronthaul import groups
from unfolded_admm.fronthaul.bits import Reader
from unfolded_admm.fronthaul.groups import Fields
from unfolded_admm.phy import ofdm

_DELAYS_PER_SAMPLE = 4
_UNSPANNED = 1e-5  # of the power of a path inside the window, at most
_PHASE_GROUP = 4  # cosines that share a width
_ORDER_BITS = 4


class Sent(NamedTuple):
    """G[s, m] = Σ_q weights[s, q] terms[q, m], user by user."""

    terms: Tensor  # complex [Q, M, N, K]
    weights: Tensor  # complex [S, Q, K], with the phases in them
    phases: Tensor  # [S, K]

    @property
    def response(self) -> Tensor:
        """In the first symbol and without its phases, [M, N, K]."""
        return torch.einsum("qmnk,qk->mnk", self.terms, self.weights[0] * phasor(-self.phases[0]))


class Coefficients(NamedTuple):
    taps: Tensor  # [Q, K, R, 2 N], by polynomial, user, delay, and part at an antenna
    phases: Tensor  # [K, S], by cosine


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
        self._polynomials = _polynomials(length)
        self._phase_groups = math.ceil(length / _PHASE_GROUP)

    def bits_at(self, antennas: int, users: int, width: int) -> int:
        """The bits that a constant channel takes if every value has `width` bits."""
        channel = self.basis.shape[1] * (4 + 2 * antennas * width)
        return users * (8 + channel + self._phase_groups * (4 + _PHASE_GROUP * width))

    def expand(self, channel: Sent) -> Coefficients:
        """The polynomials hold the change that the phases do not."""
        weights = channel.weights * phasor(-channel.phases)[:, None]
        shares = torch.einsum("sp,sqk->pqk", self._polynomials.to(weights), weights) / len(weights)
        by_delay = torch.einsum("ui,qunk->qkin", self.basis.conj(), channel.terms[:, self._used])
        taps = torch.einsum("pqk,qkin->pkin", shares, by_delay)
        return Coefficients(torch.view_as_real(taps).flatten(3), channel.phases.mT @ self._cosines)

    def write(self, coefficients: Coefficients, step: float) -> Fields | None:
        """None if the step is too fine for the widest field."""
        taps = (coefficients.taps / step).round()
        last = max(taps.flatten(1).any(1).nonzero()[:, 0].tolist(), default=0)
        phase_codes = (coefficients.phases * self._phase_gain(taps)).round()
        phase_codes = pad(phase_codes, (0, -phase_codes.shape[1] % _PHASE_GROUP))
        if not (groups.fits(taps) and groups.fits(phase_codes)):
            return None
        return Fields.joined(
            (torch.tensor(last), torch.tensor(_ORDER_BITS)),
            groups.write(taps[: last + 1].flatten(0, 1)),
            groups.write(phase_codes.unflatten(1, (-1, _PHASE_GROUP))),
        )

    def read(self, reader: Reader, antennas: int, users: int, step: float, changes: bool) -> Sent:
        """Without `changes`, the packet has one polynomial and does not say so."""
        last = int(reader.take(torch.tensor([_ORDER_BITS]))) if changes else 0
        orders = min(last + 1, self._polynomials.shape[1])
        taps = groups.read(reader, orders * users, self.basis.shape[1], 2 * antennas)
        taps = taps.unflatten(0, (orders, users))
        phase_codes = groups.read(reader, users, self._phase_groups, _PHASE_GROUP)

        by_delay = torch.view_as_complex(taps.unflatten(3, (-1, 2))) * step
        terms = by_delay.new_zeros(orders, len(self._used), antennas, users)
        terms[:, self._used] = torch.einsum("ui,qkin->qunk", self.basis, by_delay)
        gain = self._phase_gain(taps).clamp_min(1e-9)
        phases = self._cosines @ (phase_codes.flatten(1)[:, : len(self._cosines)] / gain).mT
        return Sent(terms, self._polynomials[:, :orders, None] * phasor(phases)[:, None], phases)

    def _phase_gain(self, taps: Tensor) -> Tensor:
        """Steps per radian [K, 1], at which a phase's error costs what a tap's does."""
        return (taps.square().sum((0, 2, 3))[:, None] / self._symbols).sqrt()


def _polynomials(length: int) -> Tensor:
    """Gram's polynomials of the symbol's index, [S, Q], each with the mean square 1."""
    position = torch.linspace(-1, 1, length, dtype=torch.float64)
    columns = torch.ones_like(position)[:, None]
    while columns.shape[1] < min(length, 1 << _ORDER_BITS):
        new = position * columns[:, -1]
        new = new - columns @ (new @ columns) / length
        columns = torch.column_stack([columns, new / new.square().mean().sqrt()])
    return columns


@lru_cache(16)
def _basis(mask: bytes, window: tuple[float, float]) -> Tensor:
    """Orthonormal columns [U, R] that span the paths in the window, each near one delay.

    Gram-Schmidt with pivoting, since eigenvectors would differ between the two ends' libraries.
    """
    used = torch.from_numpy(np.frombuffer(mask, bool).copy())
    count = math.ceil(_DELAYS_PER_SAMPLE * (window[1] - window[0])) + 1
    delays = torch.linspace(*window, count, dtype=torch.float64)
    paths = ofdm.path_response(delays, len(used))[:, used] / used.sum().double().sqrt()
    earlier_first = 1 - 0.01 * torch.arange(count, dtype=torch.float64) / count
    rows, found, unspanned = torch.zeros_like(paths), 0, ofdm.power(paths).sum(1)
    while unspanned.max() > _UNSPANNED:
        new = paths[(unspanned * earlier_first).argmax()]
        for _ in range(2):  # the second pass removes what rounding left
            new = new - (rows[:found] @ new.conj()).conj() @ rows[:found]
        rows[found] = new / new.norm()
        unspanned -= ofdm.power(paths @ rows[found].conj())
        found += 1
    return rows[:found].mT.clone()
