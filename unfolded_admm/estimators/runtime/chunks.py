"""Run an algorithm on either kind of input, chunk by chunk and on several threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfolded_admm.estimators.base import Estimator
from unfolded_admm.estimators.diagnostics.causes import Diagnosis, diagnose
from unfolded_admm.estimators.inputs.problem import Observations, Problem, Result
from unfolded_admm.estimators.inputs.slots import Slots
from unfolded_admm.estimators.parts.likelihood import Likelihood
from unfolded_admm.estimators.runtime.ops import REFERENCE
from unfolded_admm.estimators.runtime.threads import (
    denormals_flushed,
    flushes_denormals,
    torch_threads,
)
from unfolded_admm.phy.observation import Estimate, Evidence, Observation
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.slot import Prediction, Slot

Item = TypeVar("Item")
Piece = TypeVar("Piece")
Fields = dict[str, Tensor]  # of one chunk's estimate


def check_input(given: object) -> None:
    if not isinstance(given, Observation | Slot):
        raise ValueError(
            f"An estimator takes a Slot or an Observation, not a {type(given).__name__}. "
            "Build one from the samples and what the receiver knows."
        )


class Chunks:
    """One call of an estimator. With `apart`, each slot or symbol can stop early by itself.

    Attributes:
        problems: for each chunk, a function that makes its `Problem`.
    """

    @own_precision()
    def __init__(
        self,
        model: Estimator,
        given: Observation | Slot,
        trusts_channel: bool = False,
        apart: bool = False,
    ) -> None:
        check_input(given)
        self._ops, self._given, parts = model.operations(given), given, model.parts_for(given)
        self._ours, self._parts = model.runs_only_our_code(), parts
        self._empty = None if given.samples.numel() else given.batch_shape
        if self._empty is not None and model.radio_in_use is not None:
            parts = parts._replace(likelihood=Likelihood())  # it would refuse the stand-in's ADC
        self.batch: Observations | Slots
        if isinstance(given, Slot):
            given = given if self._empty is None else given._stand_in()
            self.batch = Slots(given, parts, model.channel_estimator, self._ops, apart)
        else:
            self.batch = Observations(given, parts, self._ops, apart)
        with torch_threads(torch.get_num_threads() if self._ops is REFERENCE else 1):
            self.problems = self.batch.chunks(trusts_channel)

    @own_precision()
    def each(
        self, job: Callable[[Item], Piece], items: Sequence[Item], threads: bool = True
    ) -> list[Piece]:
        """With kernels each chunk has one thread, so that no result depends on their number."""
        if self._ops is REFERENCE:
            return [job(item) for item in items]
        count, ours = torch.get_num_threads(), threads and self._ours
        flushes = flushes_denormals()

        def run(item: Item) -> Piece:
            without_gradient = torch.inference_mode() if ours else torch.no_grad()
            with torch_threads(1), denormals_flushed(flushes), own_precision(), without_gradient:
                return job(item)

        together = ours and min(count, len(items)) > 1
        return list((_pool(count).map if together else map)(run, items))

    def read_out(self, p: Problem, result: Result) -> Fields:
        """`p` holds the link as the pilots gave it, which the diagnosis needs."""
        fields = self.batch.read_out(p, result)
        if p.parts.link.diagnosed and isinstance(self._given, Slot):
            with torch.no_grad():
                fields |= diagnose(p, result, self._given.frame)._asdict()
        return fields

    @own_precision()
    def estimate(self, pieces: list[Fields]) -> tuple[Estimate, Diagnosis | None]:
        if not pieces:
            raise ValueError("The batch is empty. Pass at least one symbol.")
        fields: dict[str, Any] = {k: self.joined([piece[k] for piece in pieces]) for k in pieces[0]}
        if "evidence" in fields:
            fields["evidence"] = Evidence(fields["evidence"], fields.pop("variance"))
        if "prediction" in fields:
            moments = fields["prediction"], fields.pop("prediction_variance")
            layer = fields.pop("layer")
            fields["prediction"] = Prediction(
                *moments, self._parts, int(layer.max()) if layer.numel() else 0
            )
        found = None
        if "cause" in fields:
            found = Diagnosis(*(fields.pop(name) for name in Diagnosis._fields))
        return self.batch.estimate(**fields), found

    def joined(self, pieces: list[Tensor]) -> Tensor:
        """The chunks' results as an ordinary tensor, with the input's batch axes and precision."""
        whole, dtype = self.batch.join(pieces), self._given.samples.dtype
        if self._empty is not None:
            whole = whole.expand(*self._empty, *whole.shape)
        if not whole.is_complex():
            dtype = dtype.to_real() if whole.is_floating_point() else whole.dtype
        return whole.to(dtype, copy=whole.is_inference()).contiguous()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """It is kept, because a new thread has to fault all its memory in."""
    return ThreadPoolExecutor(threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork
