"""The tuned path: the same functions, through `torch.compile`."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

T = TypeVar("T")

_OPTIONS: dict[str, Any] = {
    "cpp.enable_floating_point_contract_flag": "fast",
    "unroll_reductions_threshold": 9,
    # The package's globals are constants, so no call needs to check them.
    "guard_filter_fn": torch.compiler.skip_guard_on_globals_unsafe,
    # The door has checked sizes and subcarrier numbers.
    "assert_indirect_indexing": False,
    "size_asserts": False,
    "alignment_asserts": False,
}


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
    return torch.compile(function, fullgraph=True, dynamic=False, options=dict(_OPTIONS))


@cache
def fused(function: Callable[..., T]) -> Callable[..., T]:
    """An elementwise function of flat tensors, and its gradient, compiled once for all sizes."""
    return torch.compile(function, fullgraph=True, dynamic=True, options=dict(_OPTIONS))


def stored(values: Tensor) -> Tensor:
    """Make the compiler keep `values` in memory, and not compute them again for each use."""
    if torch.compiler.is_compiling():
        values = values.contiguous()
        return values.as_strided(values.shape, values.stride())
    return values


def call_tuned(function: Callable[..., T], batched: tuple[Any, ...], *others: Any) -> T:
    """`function(*batched, *others)`, compiled once for all batch sizes."""
    rows = len(tree_leaves(batched)[0])
    return first(tuned(function)(*with_free_batch(batched), *others), rows)


def with_free_batch(tensors: T) -> T:
    """Mark the batch axis of all but index tensors, so that a new size does not compile again.

    The compiler treats a size of 1 apart, so a single row is doubled; `first` undoes that.
    """

    def mark(tensor: Tensor) -> Tensor:
        if tensor.dtype == torch.long:
            return tensor
        tensor = torch.cat([tensor, tensor]) if len(tensor) == 1 else tensor.contiguous()
        # A view would tie the compiled code to the shape of its base.
        tensor = tensor.detach()
        torch._dynamo.maybe_mark_dynamic(tensor, 0)
        return tensor

    return tree_map_only(Tensor, mark, tensors)


def first(tensors: T, rows: int) -> T:
    return tree_map_only(Tensor, lambda tensor: tensor[:1], tensors) if rows == 1 else tensors


@contextmanager
def compiler_settings() -> Iterator[None]:
    # Each grid, array and constellation is a graph of its own, and a sweep has many.
    limits = torch._dynamo.config.patch(recompile_limit=256, enable_cpp_symbolic_shape_guards=True)
    with limits, warnings.catch_warnings():
        # Only the FFTs are complex, and they are library calls.
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
        warnings.filterwarnings("ignore", category=FutureWarning, module=r"torch\._inductor")
        yield
