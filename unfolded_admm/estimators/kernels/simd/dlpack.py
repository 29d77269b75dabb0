"""Tensors into and out of a kernel, through PyTorch's C functions for DLPack.

A layer passes about a hundred tensors, and a detour through NumPy would take longer than the work
on one OFDM symbol. The functions here see DLPack's structures as 64-bit words:

    DLTensor                   data, device, (ndim, type), shape, strides, offset
    DLManagedTensorVersioned   version, context, deleter, flags, and then a DLTensor
"""

import ctypes
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import torch
from numba import types

from unfolded_admm.estimators.kernels.simd.jit import cached, intrinsic
from unfolded_admm.estimators.kernels.simd.lanes import WIDTH
from unfolded_admm.estimators.runtime import exchange

NUMBERS, LANES, MASK, PAIRS = range(4)  # the kinds of `grids.Grid`
_CPU, _VERSION, _HEADER_BYTES = 1, exchange.VERSION, 192
_WORD = types.int64


def _external(name: str, arguments: int, result: Any = _WORD) -> Any:
    return types.ExternalFunction(name, result(*[_WORD] * arguments))


def _addresses() -> Any:
    """Addresses change with each process, so cached code finds them by name."""
    functions = exchange.functions()
    assert functions is not None  # or else `ops.compiles` keeps the kernels from being imported
    free = ctypes.cast(ctypes.pythonapi["PyMem_RawFree"], ctypes.c_void_p).value or 0
    objects = map(id, (torch.Tensor, float, None, True, torch.Tensor.is_neg, torch.Tensor.is_conj))
    table = (ctypes.c_int64 * 7)(*objects, free)
    llvmlite.binding.add_symbol("ua_to_tensor", functions.to_tensor)
    llvmlite.binding.add_symbol("ua_from_tensor", functions.from_tensor)
    llvmlite.binding.add_symbol("ua_table", ctypes.addressof(table))
    return table


_TABLE = _addresses()
# Once glibc has seen a block this large freed, it keeps the layers' memory, and spares page faults.
np.empty(24 << 20, np.uint8)
_TENSOR, _FLOAT, _NONE, _TRUE, _IS_NEG, _IS_CONJ, _FREE = range(7)
_from_tensor, _malloc = _external("ua_from_tensor", 2, types.int32), _external("PyMem_RawMalloc", 1)
_type_of, _call = _external("PyObject_Type", 1), _external("PyObject_CallOneArg", 2)
_release, _clear = _external("Py_DecRef", 1, types.void), _external("PyErr_Clear", 0, types.void)
_as_double = _external("PyFloat_AsDouble", 1, types.float64)


def type_word(dtype: Any) -> int:
    code = {"i": 0, "f": 2, "c": 5}[dtype.name[0]]
    return code | dtype.bitwidth << 8 | 1 << 16


@intrinsic
def _at(_: Any, address: Any, like: Any) -> Any:
    pointer = types.CPointer(like.instance_type)
    return pointer(address, like), lambda c, b, _, v: b.inttoptr(v[0], c.get_value_type(pointer))


def _read(table: int, value: int, dtype: int, ndim: int, kind: int, spare: int, out: int) -> int:
    """A tensor, a float or None as the words of a `Grid` at `out`. It gives 0 if that fails."""
    known, grid, words = _at(table, numba.int64), _at(out, numba.int64), _at(spare, numba.int64)
    size, is_complex, own_type = (dtype >> 8 & 255) // 8, dtype & 255 == 5, _type_of(value)
    _release(own_type)
    for axis in range(ndim):
        grid[2 + axis], grid[2 + ndim + axis] = 1, 0
    if own_type == known[_FLOAT] or value == known[_NONE]:
        number = 0.0 if value == known[_NONE] else _as_double(value)
        for lane in range(WIDTH << is_complex):
            if size >> is_complex == 4:
                _at(spare, numba.float32)[lane] = 0.0 if lane & is_complex else number
            else:
                _at(spare, numba.float64)[lane] = 0.0 if lane & is_complex else number
        grid[0], grid[2 + min(2, ndim - 1)] = spare, 0
        return 1
    if own_type != known[_TENSOR] or _from_tensor(value, spare):
        _clear()
        return 0
    lazy = _call(known[_IS_CONJ if is_complex else _IS_NEG], value)
    _release(lazy)
    rank, shape, strides = words[2] & 255, _at(words[3], numba.int64), _at(words[4], numba.int64)
    if kind == PAIRS:
        if rank != ndim + 1 or shape[ndim] != 2 or strides[ndim] != 1:
            return 0
        rank, dtype, size = ndim, dtype - 3 - (4 * size << 8), size // 2
    fits = rank == ndim or (rank < ndim and kind in (NUMBERS, MASK))
    if not fits or lazy == known[_TRUE] or words[1] & 255 != _CPU or words[2] >> 32 != dtype:
        return 0
    grid[0] = words[0] + words[5]
    for axis in range(rank):
        place = 2 + ndim - rank + axis
        grid[place], grid[place + ndim] = shape[axis], strides[axis] * size * (shape[axis] > 1)
    return words[0] != 0 and (kind == NUMBERS or grid[4 + ndim] == size << (kind == PAIRS))


def _allocate(table: int, dtype: int, ndim: int, kind: int, out: int) -> int:
    """Memory for the `Grid` at `out`, whose shape is set, behind the header that a tensor needs."""
    grid, size = _at(out, numba.int64), (dtype >> 8 & 255) // 8
    total = size if kind == NUMBERS else size * grid[4]
    for axis in range(ndim - 1, -1, -1):
        if axis == 2 and kind != NUMBERS:
            grid[2 + ndim + axis] = size
        else:
            grid[2 + ndim + axis], total = total, total * grid[2 + axis]
    start = _malloc(_HEADER_BYTES + 64 + total)
    if not start:
        return 0
    header, pairs = _at(start, numba.int64), kind == PAIRS
    grid[0], grid[1] = (start + _HEADER_BYTES + 63) & -64, start
    header[0], header[1], header[2], header[3] = _VERSION, 0, _at(table, numba.int64)[_FREE], 0
    header[4], header[5], header[7], header[8], header[9] = (
        grid[0],
        _CPU,
        start + 80,
        start + 128,
        0,
    )
    header[6] = ndim + pairs | (dtype - (3 + (4 * size << 8)) * pairs) << 32
    header[10 + ndim], header[16 + ndim] = 2, 1
    for axis in range(ndim):
        header[10 + axis], header[16 + axis] = (
            grid[2 + axis],
            grid[2 + ndim + axis] // (size >> pairs),
        )
        grid[2 + ndim + axis] *= grid[2 + axis] > 1
    return 1


_COMPILED = [
    cached(numba.cfunc, f, _WORD(*[_WORD] * f.__code__.co_argcount)) for f in (_read, _allocate)
]
for _name, _function in zip(("ua_read", "ua_allocate"), _COMPILED, strict=True):
    llvmlite.binding.add_symbol(_name, _function.address)
