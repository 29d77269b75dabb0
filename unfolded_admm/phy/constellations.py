"""Gray-mapped constellations of unit mean power."""

import math
import re
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

NAMES = ("bpsk", "qpsk", "8psk", "16psk", "16qam", "64qam", "256qam")
_ALIASES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}


@dataclass(frozen=True)
class Constellation:
    """`points[label]` carries the bits of `label`, most significant first."""

    name: str
    points: tuple[complex, ...]
    real_levels: tuple[float, ...]  # the values that the real part takes, ascending
    imag_levels: tuple[float, ...]

    @property
    def bits(self) -> int:
        return len(self.points).bit_length() - 1

    @property
    def separable(self) -> bool:
        """Whether the real and imaginary parts are independent."""
        return len(self.real_levels) * len(self.imag_levels) == len(self.points)

    @property
    def spacing(self) -> float:
        """The mean step between neighbouring levels of the real part."""
        return (self.real_levels[-1] - self.real_levels[0]) / (len(self.real_levels) - 1)

    @property
    def symmetry(self) -> int:
        """In how many positions a full turn leaves the points as they are."""
        return 4 if self.name.endswith("qam") else len(self.points)

    def tensor(self, like: Tensor) -> Tensor:
        """The points, complex [2^bits], in the precision and on the device of `like`."""
        return torch.tensor(self.points, dtype=like.dtype.to_complex(), device=like.device)

    def standard_tensor(self, like: Tensor) -> Tensor:
        """As `tensor`, but a QAM's labels are those of TS 38.211, with I and Q bits in turn."""
        if not self.separable or self.bits == 1:
            return self.tensor(like)
        signs = 1 - 2 * (np.arange(len(self.points))[:, None] >> np.arange(self.bits)[::-1] & 1)
        parts = np.zeros((len(self.points), 2))
        for power, pair in enumerate(np.split(signs, self.bits // 2, 1)[::-1]):
            parts = pair * (2**power - parts)
        points = parts @ [1, 1j] * self.spacing / 2
        return torch.tensor(points, dtype=like.dtype.to_complex(), device=like.device)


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
    points = points.round(14) + 0.0  # equal parts become exactly equal, and -0 becomes 0
    return Constellation(
        name,
        tuple(points.tolist()),
        tuple(np.unique(points.real).tolist()),
        tuple(np.unique(points.imag).tolist()),
    )


def _in_gray_order(neighbours: np.ndarray) -> np.ndarray:
    position = np.arange(len(neighbours))
    return neighbours[np.argsort(position ^ (position >> 1))]
