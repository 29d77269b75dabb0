"""The package keeps its own precision under `torch.autocast` and under any default dtype."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_OF_SIZES = {
    *(torch.zeros, torch.ones, torch.empty, torch.eye, torch.rand, torch.randn),
    *(torch.linspace, torch.logspace, torch.fft.fftfreq, torch.hann_window),
}
_OF_NUMBERS = {torch.tensor, torch.as_tensor, torch.full, torch.arange}
_CASTS = {getattr(Tensor, name) for name in ("double", "cdouble", "half", "bfloat16")}


@contextmanager
def own_precision(weights: bool = False) -> Iterator[None]:
    """Variances and checksums do not survive half precision. This is a decorator too.

    New `weights` follow a default of float64, as those of any PyTorch module do.
    """
    usable = (torch.float32, torch.float64) if weights else (torch.float32,)
    with ExitStack() as stack:
        for device in "cpu", "cuda":
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if torch.get_default_dtype() not in usable:
            stack.enter_context(_SingleByDefault())
        yield


class _SingleByDefault(TorchFunctionMode):
    """Gives the package's code float32 wherever PyTorch would take its default dtype.

    That default belongs to the whole process, so it stays. A mode holds for one thread.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("dtype") is not None or func in _CASTS or not _called_by_the_package():
            return func(*args, **kwargs)
        if func in _OF_SIZES:
            return func(*args, **kwargs | {"dtype": torch.float32})
        result, default = func(*args, **kwargs), torch.get_default_dtype()
        if not isinstance(result, Tensor) or result.dtype.to_real() != default:
            return result
        takes_numpy = func in (torch.tensor, torch.as_tensor)
        if _sets_the_dtype([*args, *kwargs.values()], default, takes_numpy):
            return result
        if func in _OF_NUMBERS:
            single = torch.complex64 if result.is_complex() else torch.float32
            return func(*args, **kwargs | {"dtype": single})
        if func is torch.where:
            return func(args[0], *(_single(torch.as_tensor(np.array(v))) for v in args[1:]))
        return func(*map(_single, args), **kwargs)  # such as whole numbers that are divided


def _called_by_the_package() -> bool:
    """A user's decoder, block or loss keeps the user's default."""
    frame: Any = sys._getframe(1)
    while (name := frame.f_globals.get("__name__", "")) == __name__ or name.startswith("torch."):
        if (frame := frame.f_back) is None:
            return False
    return bool(name.startswith("unfolded_admm."))


def _sets_the_dtype(value: Any, dtype: torch.dtype, takes_numpy: bool) -> bool:
    if isinstance(value, list | tuple):
        return any(_sets_the_dtype(one, dtype, takes_numpy) for one in value)
    if isinstance(value, Tensor):
        return value.dtype.to_real() == dtype
    if isinstance(value, np.generic):
        return takes_numpy
    return isinstance(value, torch.dtype | np.ndarray)


def _single(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.to(torch.complex64 if value.is_complex() else torch.float32)
