"""What all iterative estimators share: the one loop over the layers."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self, cast

import torch
from torch import Tensor

from unfolded_admm.estimators.base import Estimator
from unfolded_admm.estimators.diagnostics.coverage import Coverage, warn_if_outside
from unfolded_admm.estimators.diagnostics.misfit import finished
from unfolded_admm.estimators.inputs.llrs import (
    Calibration,
    Decoder,
    RawLlrs,
    with_decoded,
    with_llrs,
)
from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.learning.values import LearnedValues
from unfolded_admm.estimators.runtime.chunks import Chunks, Fields
from unfolded_admm.estimators.runtime.stopping import EarlyStop, Stopping
from unfolded_admm.phy.checks import check_count, check_share
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot


class Unrolled(Estimator):
    """Runs `layer` a fixed number of times, from `start`. A state has `signal`, in time."""

    trusts_channel = False
    convergence = 0.0  # a slot stops once a layer changes its signal by this share of its error
    trained_on: Coverage | None = None

    def __init__(self, layers: int) -> None:
        check_count("layers", layers, 1, 10_000)
        self.layers, self.tolerance = layers, 0.0
        super().__init__()

    def start(self, p: Problem) -> Any:
        raise NotImplementedError

    def layer(self, p: Problem, s: Any, index: int) -> Any:
        raise NotImplementedError

    def result(self, p: Problem, s: Any) -> Result:
        raise NotImplementedError

    def _unroll(
        self,
        p: Problem,
        layers: int | None = None,
        decoder: Decoder | None = None,
        every: int = 4,
        stop: EarlyStop | None = None,
    ) -> Iterator[tuple[Problem, Any]]:
        """The loop. It gives each layer's state, with the links that have not stopped yet."""
        s = self.start(p)
        for index in range(self.layers)[:layers]:
            if decoder is not None and index and index % every == 0:
                p = with_decoded(p, self._decide(p, s), decoder)
            s = self.layer(p, s, index)
            if stop is not None:
                p, s = stop.remaining(p, s)
            yield p, s
            if stop is not None and stop.done:
                return

    def _acquire(self, p: Problem) -> Problem:
        p = p.parts.link.acquire(p)
        return p.with_exact_channel() if self.trusts_channel else p

    def _decide(self, p: Problem, s: Any) -> Result:
        p = p.after(s)
        return with_llrs(p, self.result(p, s), partial(self._calibration, p, s))

    def _calibration(self, p: Problem, s: Any, raw: RawLlrs) -> Calibration | None:
        return None

    def forward(
        self, observation: Observation | Slot, decoder: Decoder | None = None, every: int = 4
    ) -> Estimate:
        """On a slot, `decoder` runs after every `every` layers, and gives the next ones' prior."""
        check_count("every", every)
        if decoder is not None and not (isinstance(observation, Slot) and callable(decoder)):
            raise ValueError("decoder must be a function of a Slot's LLRs. Pass both, or neither.")
        stopping = Stopping.of(self, observation, decoder is not None)
        chunks = Chunks(self, observation, self.trusts_channel, stopping.apart)

        def receive(make_problem: Callable[[], Problem]) -> Fields:
            whole = self._acquire(make_problem())
            stop = stopping.for_chunk(whole, self._decide)
            for last in self._unroll(whole, None, decoder, every, stop):  # noqa: B007
                pass
            return chunks.read_out(
                whole, self._decide(*last) if stop is None else stop.result(*last)
            )

        pieces = chunks.each(receive, chunks.problems, threads=decoder is None)
        self._warn_if_outside(observation)
        return finished(*chunks.estimate(pieces), observation, self.training)

    def estimates(self, given: Observation | Slot, layers: int | None = None) -> Iterator[Estimate]:
        """The whole estimate after each layer, or after each of the first `layers`.

        There is no early stop. Each layer runs when its estimate is asked for, and only the last
        estimate gives warnings.
        """
        if layers is not None:
            check_count("layers", layers, 1, self.layers)
        chunks = Chunks(self, given, self.trusts_channel)
        self._warn_if_outside(given)

        def receive(make_problem: Callable[[], Problem]) -> Iterator[Fields]:
            for p, s in self._unroll(self._acquire(make_problem()), layers):
                yield chunks.read_out(p, self._decide(p, s))

        runs, depth = list(map(receive, chunks.problems)), layers or self.layers
        return (
            finished(*chunks.estimate(chunks.each(next, runs)), given, self.training, done == depth)
            for done in range(1, depth + 1)
        )

    def trace(self, observation: Observation | Slot, layers: int | None = None) -> Tensor:
        """The estimate's `signal` after each layer, or the first `layers`, on a first axis."""
        chunks = Chunks(self, observation, self.trusts_channel)

        def signals(make_problem: Callable[[], Problem]) -> Tensor:
            states = self._unroll(self._acquire(make_problem()), layers)
            found = [
                chunks.batch.signal(p, s.signal, getattr(s, "link", p.link)) for p, s in states
            ]
            return torch.stack(found, -1)

        return chunks.joined(chunks.each(signals, chunks.problems)).movedim(-1, 0)

    def truncated(self, layers: int) -> Self:
        """A cheaper copy that stops after `layers` layers."""
        check_count("layers", layers)
        depth = "iterations" if "iterations" in self.architecture else "layers"
        model = type(self)(**{**self.architecture, depth: layers})
        if layers > self.layers:
            raise ValueError(f"layers is {layers}, but the model has {self.layers}. Ask for fewer.")
        model.use_channel(self.channel_estimator.name)
        model.use_parts(**self.part_specs())
        model.amplifiers_in_use = self.amplifiers_in_use
        if "for_llrs" in self._modules:
            cast(Any, model)._calibrate(True)
        for name, values in self.named_modules():
            if isinstance(values, LearnedValues):
                cast(LearnedValues, model.get_submodule(name)).learn(values.rate_scales)
        own = self.state_dict()
        weights = {k: own[k][tuple(map(slice, w.shape))] for k, w in model.state_dict().items()}
        model.load_state_dict({k: w.clone() for k, w in weights.items()}, assign=True)
        for name, weight in model.named_parameters():
            weight.requires_grad_(self.get_parameter(name).requires_grad)
        model.trained_on, model.compiled = self.trained_on, self.compiled
        model.tolerance, model.convergence = self.tolerance, self.convergence
        return model.train(self.training)

    def layer_values(self) -> dict[str, Tensor]:
        """The learned values by name, each [layers]."""
        return {}

    @property
    def tolerance(self) -> float:
        """A slot or symbol stops once a layer changes its signal by less than this share of it."""
        return self._tolerance

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        check_share("tolerance", value)
        self._tolerance = value

    def _warn_if_outside(self, given: Observation | Slot) -> None:
        if self.trained_on is not None and not self.training:
            warn_if_outside(self.trained_on, given)
