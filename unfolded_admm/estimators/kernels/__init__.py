"""The fast twins of blocks, under the blocks' names. `compiled=True` takes them."""

import warnings
from functools import cache

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import cells


def truncated_gaussian(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Fused into one loop by `torch.compile`, once for all sizes."""
    if low.device.type != "cpu" or not compiler_works():
        return cells.truncated_gaussian(low, high)
    # A view would tie the compiled code to the shape of its base.
    flat = (edge.transpose(-3, -2).flatten().clone() for edge in (low, high))
    shape = low.transpose(-3, -2).shape
    mean, variance = (moment.view(shape).transpose(-3, -2) for moment in _fused()(*flat))
    return mean, variance


@cache
def _fused() -> cells.Moments:
    return torch.compile(cells.truncated_gaussian, fullgraph=True, dynamic=True)


@cache
def compiler_works() -> bool:
    """Whether `torch.compile` can build CPU code here. If it cannot, warn, once."""
    try:
        torch.compile(lambda values: values * 2 + 1, fullgraph=True)(torch.ones(4))
    except Exception as error:  # each platform fails in its own way
        cause = str(error).strip().splitlines()[0]
        warnings.warn(
            f"compiled=True needs a working C++ compiler ({cause}). Running eagerly, which gives "
            "the same results more slowly. Install g++ or clang, or name one in CXX.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True
