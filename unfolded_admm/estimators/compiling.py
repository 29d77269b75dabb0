"""The tuned path: the same functions, through `torch.compile`."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

T = TypeVar("T")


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


@cache
def tuned(function: Callable[..., T]) -> Callable[..., T]:
    return torch.compile(function, fullgraph=True, dynamic=False)


def free_batch_axis(*values: Any) -> None:
    """Mark each tensor's first axis, so that a new batch size does not compile again."""
    for leaf in tree_leaves(values):
        if isinstance(leaf, Tensor):
            torch._dynamo.maybe_mark_dynamic(leaf, 0)


@contextmanager
def compiler_settings() -> Iterator[None]:
    # Each grid, array and constellation is a graph of its own, and a sweep has many.
    limits = torch._dynamo.config.patch(recompile_limit=256)
    with limits, warnings.catch_warnings():
        # Only the FFTs are complex, and they are library calls.
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
        yield
