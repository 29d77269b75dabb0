"""Tensors as kernels want them: single precision, and time or frequency last, in whole tiles."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.kernels.lanes import WIDTH

Array = np.ndarray
REAL, COMPLEX = np.float32, np.complex64
INDEX = np.uint32  # unsigned, or Numba would check each index for a sign


def zeros(*shape: int, dtype: Any = REAL) -> Array:
    """With the last axis padded."""
    return np.zeros((*shape[:-1], shape[-1] + -shape[-1] % WIDTH), dtype)


def packed(values: Tensor, after: int = 1, dtype: Any = None) -> Array:
    """[..., L, `after` more axes] as [..., those axes, L]. It may share the tensor's memory."""
    if (array := getattr(values, "packed", None)) is not None:
        return array
    array = values.numpy(force=True).swapaxes(-1, -2)
    array = array.swapaxes(-1, -3) if after == 2 else array
    dtype = dtype or (COMPLEX if values.is_complex() else REAL)
    if array.shape[-1] % WIDTH == 0:
        return np.ascontiguousarray(array, dtype)
    padded = zeros(*array.shape, dtype=dtype)
    padded[..., : array.shape[-1]] = array
    return padded


def unpacked(array: Array, length: int, after: int = 1) -> Tensor:
    """The inverse of `packed`, as a view that remembers the array."""
    view = array[..., :length]
    view = view.swapaxes(-1, -3) if after == 2 else view
    values = torch.from_numpy(view.swapaxes(-1, -2))
    values.packed = array  # type: ignore[attr-defined]
    return values


def four(array: Array) -> Array:
    return array if array.ndim == 4 else array[(None,) * (4 - array.ndim)]


def unless_zero(values: Tensor) -> Array:
    """`packed`, and empty if all are 0, so that a kernel can skip them."""
    array = four(packed(values))
    return array if array.any() else zeros(1, 1, 1, 0)


def small(values: Tensor | float, dtype: Any = REAL) -> Array:
    """A number, or a tensor [B, S, 1, X] that may lack or share axes, as [B, S, X]."""
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    return np.ascontiguousarray(four(array)[:, :, 0], dtype)


def mask(data: Tensor | float, length: int) -> Array:
    """`Channel.data` as [1, S, K, D], and 0 in the padding."""
    if isinstance(data, Tensor):
        return four(packed(data))
    array = zeros(1, 1, 1, length)
    array[..., :length] = data
    return array


def transform(array: Array, length: int, inverse: bool = False) -> Array:
    """The DFT of each row, without a factor either way: the kernels around it have that."""
    whole = length == array.shape[-1]
    rows = torch.from_numpy(array if whole else array[..., :length])
    rows = torch.fft.ifft(rows, norm="forward") if inverse else torch.fft.fft(rows)
    return rows.numpy() if whole else packed(rows.mT)
