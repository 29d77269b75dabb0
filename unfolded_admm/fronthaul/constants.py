"""Pseudo-random constants that both ends of the fronthaul share."""

import hashlib
import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor


@lru_cache(maxsize=64)
def pattern(label: str, *shape: int) -> Tensor:
    """Float64 values in [-1, 1), from SHAKE-128: they are part of the packet format."""
    words = np.frombuffer(hashlib.shake_128(label.encode()).digest(4 * math.prod(shape)), ">i4")
    return torch.from_numpy(words / 2.0**31).reshape(shape)


def projection(label: str, values: Tensor) -> Tensor:
    """The sum of all real and imaginary parts of `values`, each weighted by the pattern."""
    parts = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    return (parts * pattern(label, *parts.shape).to(parts.device)).sum()
