"""Run an algorithm on either kind of input, chunk by chunk and on several threads."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfolded_admm.estimators.base import Estimator
from unfolded_admm.estimators.inputs.problem import Observations, Problem, Result
from unfolded_admm.estimators.inputs.slots import Slots
from unfolded_admm.estimators.runtime.ops import REFERENCE
from unfolded_admm.phy.checks import without_autocast
from unfolded_admm.phy.observation import Estimate, Evidence, Observation
from unfolded_admm.phy.slot import Slot

Part = TypeVar("Part")


def check_input(given: object) -> None:
    if not isinstance(given, Observation | Slot):
        raise ValueError(
            f"An estimator takes a Slot or an Observation, not a {type(given).__name__}. "
            "Build one from the samples and what the receiver knows."
        )


class Chunks:
    """One call of an estimator. With `apart`, each slot or symbol can stop early by itself."""

    def __init__(self, model: Estimator, given: Observation | Slot, apart: bool = False) -> None:
        check_input(given)
        self._ops, self._dtype = model.operations(given), given.samples.dtype
        self.batch: Observations | Slots
        self._empty = None if given.samples.numel() else given.batch_shape
        if isinstance(given, Slot):
            given = given if self._empty is None else given._stand_in()
            self.batch = Slots(given, self._ops, model.channel_estimator, apart)
        else:
            self.batch = Observations(given, self._ops, apart)
        self.ours = model.runs_only_our_code()

    @without_autocast()
    def each(
        self, job: Callable[[Problem], Part], trust_channel: bool = False, threads: bool = True
    ) -> list[Part]:
        """With kernels each chunk has one thread, so that no result depends on their number."""
        if self._ops is REFERENCE:
            return [job(chunk()) for chunk in self.batch.chunks(trust_channel)]
        count, ours = torch.get_num_threads(), threads and self.ours
        run = (torch.inference_mode() if ours else torch.no_grad())(lambda chunk: job(chunk()))
        with torch_threads(1):
            chunks = self.batch.chunks(trust_channel)
            together = ours and min(count, len(chunks)) > 1
            return list((_pool(count).map if together else map)(run, chunks))

    def estimate(
        self,
        solve: Callable[[Problem], tuple[Problem, Result]],
        trust_channel: bool = False,
        threads: bool = True,
    ) -> Estimate:
        """`solve` returns the problem too, since a decoder may have changed its prior."""
        parts = self.each(lambda p: self.batch.read_out(*solve(p)), trust_channel, threads)
        if not parts:
            raise ValueError("The batch is empty. Pass at least one symbol.")
        fields: dict[str, Any] = {name: self.joined([p[name] for p in parts]) for name in parts[0]}
        if "evidence" in fields:
            fields["evidence"] = Evidence(fields["evidence"], fields.pop("variance"))
        return self.batch.estimate(**fields)

    def joined(self, pieces: list[Tensor]) -> Tensor:
        """The chunks' results as an ordinary tensor, with the input's batch axes and precision."""
        whole = self.batch.join(pieces)
        if self._empty is not None:
            whole = whole.expand(*self._empty, *whole.shape)
        dtype = self._dtype if whole.is_complex() else self._dtype.to_real()
        return whole.to(dtype, copy=whole.is_inference()).contiguous()


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count != before:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count != before:
            torch.set_num_threads(before)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """It is kept, because a new thread has to fault all its memory in."""
    return ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork
