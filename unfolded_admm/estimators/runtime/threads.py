"""The calling thread's own thread count and denormal mode. Other threads keep theirs."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

_SOFT_PAUSE = 1  # OpenMP's omp_pause_soft


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """`torch.set_num_threads` would also set the count of every thread that starts meanwhile.

    OpenMP and MKL keep one for each thread, so they are told directly where they can be reached.
    """
    before = torch.get_num_threads()  # a thread's first call gives it the process's count
    if count == before:
        yield
        return
    of_torch, of_mkl = _native("omp_set_num_threads"), _native("MKL_Set_Num_Threads_Local")
    of_torch(count)
    if torch.get_num_threads() != count:
        of_torch(before)
        of_torch = torch.set_num_threads
        of_torch(count)
    mkl_before = of_mkl(count)
    try:
        yield
    finally:
        of_mkl(mkl_before)
        of_torch(before)


def flushes_denormals() -> bool:
    return sys.float_info.min / 2 == 0


@contextmanager
def denormals_flushed(on: bool = True) -> Iterator[None]:
    if on == flushes_denormals():
        yield
        return
    torch.set_flush_denormal(on)
    try:
        yield
    finally:
        torch.set_flush_denormal(not on)
        if torch.get_num_threads() > 1:  # workers that began meanwhile would keep the mode
            _native("omp_pause_resource_all")(_SOFT_PAUSE)


@cache
def _native(name: str) -> Any:
    """A function of the libraries that PyTorch is linked to, or one that does nothing."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return lambda _: 0
