"""Constellations: Gray-mapped ones by name, any array of points, and one for each user."""

import math
import re
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import checks, ofdm

NAMES = ("bpsk", "qpsk", "8psk", "16psk", "16qam", "64qam", "256qam")
_ALIASES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}
_MOST_POINTS = 4096

Told = str | tuple[complex, ...]  # a name, or the points as they were given


@dataclass(frozen=True)
class Constellation:
    """`points[label]` carries the bits of `label`, most significant first. The mean power is 1."""

    name: str  # one of `NAMES`, "gaussian", or "points" for a user's array
    points: tuple[complex, ...]
    real_levels: tuple[float, ...]  # the values that the real part takes, ascending
    imag_levels: tuple[float, ...]
    amplitude: float = 1.0  # by which a user's array was divided
    # The array as it was given, where it needs a gradient.
    trainable: Tensor | None = field(default=None, compare=False, repr=False)

    @property
    def each(self) -> tuple["Constellation", ...]:
        """As `PerUser.each`, with one for all users."""
        return (self,)

    @property
    def bits(self) -> int:
        return (len(self.points) - 1).bit_length()

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @cached_property
    def least_distance(self) -> float:
        distances = abs(np.subtract.outer(self.points, self.points))
        return float(min(distances[distances > 0], default=0.0))

    @property
    def separable(self) -> bool:
        """Whether the real and imaginary parts are independent."""
        return len(self.real_levels) * len(self.imag_levels) == len(self.points)

    @property
    def spacing(self) -> float:
        """The mean step between neighbouring levels of the real part."""
        if self.name not in NAMES:
            return self.least_distance or 1.0
        return (self.real_levels[-1] - self.real_levels[0]) / (len(self.real_levels) - 1)

    @cached_property
    def symmetry(self) -> int:
        """In how many positions a full turn leaves the points as they are."""
        points = np.array(self.points)
        outermost = points[abs(points).argmax()]
        on_rim = int((abs(points) > 0.999 * abs(outermost)).sum())
        for order in (n for n in range(on_rim, 1, -1) if on_rim % n == 0):
            turned = points * np.exp(2j * np.pi / order)
            if abs(np.subtract.outer(turned, points)).min(1).max() < 1e-3:
                return order
        return 1

    def tensor(self, like: Tensor) -> Tensor:
        """The points, complex [2^bits], in the precision and on the device of `like`."""
        if self.trainable is not None:
            return self.trainable.to(like.dtype.to_complex()) / self.amplitude_like(like)
        return torch.tensor(self.points, dtype=like.dtype.to_complex(), device=like.device)

    def amplitude_like(self, like: Tensor) -> Tensor:
        """The `amplitude` as a real tensor, through which a gradient reaches the points."""
        if self.trainable is not None:
            return ofdm.power(self.trainable).mean().sqrt().to(like.dtype.to_real())
        return torch.tensor(self.amplitude, dtype=like.dtype.to_real(), device=like.device)

    def standard_tensor(self, like: Tensor) -> Tensor:
        """As `tensor`, but a QAM's labels are those of TS 38.211, with I and Q bits in turn."""
        if self.name != "qpsk" and not self.name.endswith("qam"):
            return self.tensor(like)
        signs = 1 - 2 * (np.arange(len(self.points))[:, None] >> np.arange(self.bits)[::-1] & 1)
        parts = np.zeros((len(self.points), 2))
        for power, pair in enumerate(np.split(signs, self.bits // 2, 1)[::-1]):
            parts = pair * (2**power - parts)
        points = parts @ [1, 1j] * self.spacing / 2
        return torch.tensor(points, dtype=like.dtype.to_complex(), device=like.device)


@dataclass(frozen=True)
class PerUser:
    """One constellation for each user."""

    each: tuple[Constellation, ...]

    @property
    def bits(self) -> int:
        return max(constellation.bits for constellation in self.each)


def as_told(value: Any, users: int) -> Told | tuple[Told, ...]:
    """A slot's `constellation`, checked: a name or points, or a tuple with one for each user."""
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple) or not any(map(_is_constellation, value)):
        return _one_as_told(value)
    if len(value) != users:
        raise ValueError(
            f"constellation has {len(value)} entries, but pilots has {users} users. Give one for "
            "each user, or one name or one flat array of points for all."
        )
    return tuple(map(_one_as_told, value))


@lru_cache(256)
def constellations_of(told: Told | tuple[Told, ...]) -> Constellation | PerUser:
    """From what `as_told` gave."""
    if told == "gaussian":
        return Constellation("gaussian", (0j,), (0.0,), (0.0,))
    if isinstance(told, str):
        return constellation_named(told)
    if _is_constellation(told[0]):
        each = tuple(constellations_of(one).each[0] for one in told)
        return each[0] if len(set(each)) == 1 else PerUser(each)
    points = np.array(told)
    amplitude = float(np.sqrt(np.mean(abs(points) ** 2)))
    return _of_points("points", (points / amplitude).round(7), amplitude)


def trainable_points(value: Any, like: Tensor) -> Tensor | None:
    """All the arrays in a slot's `constellation`, one after another, if one needs a gradient."""
    per_user = isinstance(value, list | tuple) and any(map(_is_constellation, value))
    each = value if per_user else [value]
    if not any(getattr(one, "requires_grad", False) for one in each):
        return None
    arrays = (checks.numeric("constellation", one) for one in each if not isinstance(one, str))
    return torch.cat([array.flatten().to(like) for array in arrays])


def with_trainable(told: Told | tuple[Told, ...], points: Tensor) -> Constellation | PerUser:
    """As `constellations_of`, with what `trainable_points` gave."""
    each = told if not isinstance(told, str) and _is_constellation(told[0]) else (told,)
    arrays = iter(points.split([len(one) for one in each if isinstance(one, tuple)]))
    found = [
        replace(c, trainable=next(arrays)) if c.name == "points" else c
        for c in (constellations_of(one).each[0] for one in each)
    ]
    return found[0] if len(found) == 1 else PerUser(tuple(found))


def _is_constellation(value: Any) -> bool:
    return isinstance(value, str | list | tuple) or len(getattr(value, "shape", ())) > 0


def _one_as_told(value: Any) -> Told:
    if isinstance(value, str):
        gaussian = value.strip().lower() == "gaussian"
        return "gaussian" if gaussian else constellation_named(value).name
    points = checks.checked("constellation", value, "", torch.complex128, torch.device("cpu"))
    told = tuple(points.flatten().tolist())
    if points.squeeze().ndim != 1 or not len(set(told)) == len(told) <= _MOST_POINTS:
        raise ValueError(
            f"constellation is {value!r:.60}. Give a name, 'gaussian', an array of 2 to "
            f"{_MOST_POINTS} different points, or a list with one of these for each user."
        )
    return told


def constellation_named(name: str) -> Constellation:
    """Look a constellation up. Case, hyphens and order are free: `16-QAM` is `qam16`."""
    key = re.sub(r"[\s_-]", "", str(name).lower())
    key = re.sub(r"^(qam|psk)(\d+)$", r"\2\1", key)
    key = _ALIASES.get(key, key)
    if key not in NAMES:
        raise ValueError(f"constellation {name!r} is unknown. Choose from {', '.join(NAMES)}.")
    return _build(key)


@cache
def _build(name: str) -> Constellation:
    if name.endswith("qam") or name == "qpsk":
        side = 2 if name == "qpsk" else math.isqrt(int(name[:-3]))
        axis = _in_gray_order(np.arange(side - 1.0, -side, -2))
        points = (axis[:, None] + 1j * axis).ravel() / math.sqrt(2 * (side**2 - 1) / 3)
    else:
        order = 2 if name == "bpsk" else int(name[:-3])
        points = _in_gray_order(np.exp(2j * np.pi * np.arange(order) / order))
    return _of_points(name, points.round(14))


def _of_points(name: str, points: np.ndarray, amplitude: float = 1.0) -> Constellation:
    """`points` are rounded, so that equal parts are exactly equal."""
    points = points + 0.0  # -0 becomes 0
    return Constellation(
        name,
        tuple(points.tolist()),
        tuple(np.unique(points.real).tolist()),
        tuple(np.unique(points.imag).tolist()),
        amplitude,
    )


def _in_gray_order(neighbours: np.ndarray) -> np.ndarray:
    position = np.arange(len(neighbours))
    return neighbours[np.argsort(position ^ (position >> 1))]
