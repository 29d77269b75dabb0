"""When a block gives way to its kernel, and on how many threads."""

import importlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from unfolded_admm.phy.checks import has_values

Block = TypeVar("Block", bound=Callable[..., Any])
Result = TypeVar("Result")

_on = ContextVar("kernels", default=False)
kernels_on = _on.get


@cache
def twin(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"{__package__}.kernels.{module}"), name)


def twinned(block: Block) -> Block:
    """The block has a twin of the same name, in the file of the same name under `kernels/`."""
    module = block.__module__.rpartition(".")[2]

    @wraps(block)
    def either(*arguments: Any, **options: Any) -> Any:
        return (twin(module, block.__name__) if _on.get() else block)(*arguments, **options)

    return cast(Block, either)


def kernels_fit(like: Tensor, inputs: Iterable[Any]) -> bool:
    """Kernels need values on a CPU, and give no gradient."""
    if type(like) is not Tensor or not like.is_cpu or not has_values(like):
        return False
    return not (torch.is_grad_enabled() and any(getattr(v, "requires_grad", False) for v in inputs))


def working(values: Tensor) -> Tensor:
    """In the precision of the blocks: the kernels have single precision alone."""
    return values.to(torch.cfloat if values.is_complex() else torch.float) if _on.get() else values


@contextmanager
def kernels(on: bool = True) -> Iterator[None]:
    token = _on.set(on)
    try:
        with torch.set_grad_enabled(torch.is_grad_enabled() and not on):
            yield
    finally:
        _on.reset(token)


def each_of(job: Callable[[Any], Result], chunks: list[Any], together: bool = True) -> list[Result]:
    """With kernels, on PyTorch's number of threads.

    Each chunk has a single thread, so no result depends on that number.
    """
    threads = torch.get_num_threads() if _on.get() else 1
    if threads == 1:
        return list(map(job, chunks))

    def with_kernels(chunk: Any) -> Result:
        with kernels():
            return job(chunk)

    torch.set_num_threads(1)
    try:
        return list(
            (_pool(threads).map if together and len(chunks) > 1 else map)(with_kernels, chunks)
        )
    finally:
        torch.set_num_threads(threads)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """It is kept, because a new thread has to fault all its memory in."""
    return ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork
