"""Unsigned fields of any width, most significant bit first."""

import numpy as np
import torch
from torch import Tensor

_SHIFTS = np.arange(15, -1, -1)  # no field is wider than 16 bits


def pack(values: Tensor, widths: Tensor, size: int) -> bytes:
    """The low `widths` bits of each of `values`, both [n], padded with zeros to `size` bytes."""
    digits = values.cpu().numpy()[:, None] >> _SHIFTS & 1
    return np.packbits(digits[_present(widths)]).tobytes().ljust(size, b"\0")


class Reader:
    """Takes fields from the front of a payload."""

    def __init__(self, payload: bytes) -> None:
        self._digits = np.unpackbits(np.frombuffer(payload, np.uint8))
        self.taken = 0  # bits

    def take(self, widths: Tensor) -> Tensor:
        """One field for each of `widths`, in its shape. Past the end, all bits are zero."""
        present = _present(widths.flatten())
        count = int(present.sum())
        self.taken += count
        taken, self._digits = self._digits[:count], self._digits[count:]
        digits = np.zeros(present.shape, np.int64)
        digits[present] = np.pad(taken, (0, count - len(taken)))
        return torch.from_numpy(digits @ (1 << _SHIFTS)).to(widths.device).reshape(widths.shape)


def _present(widths: Tensor) -> np.ndarray:
    return widths.cpu().numpy()[:, None] > _SHIFTS
