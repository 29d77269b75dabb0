"""What all iterative estimators share: the loop over chunks and layers."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from unfolded_admm.estimators.batches import batch_of, estimate
from unfolded_admm.estimators.learning.coverage import Coverage, warn_if_outside
from unfolded_admm.estimators.misfit import warn_of_misfits
from unfolded_admm.estimators.problem import Problem, Result
from unfolded_admm.estimators.registry import Estimator
from unfolded_admm.estimators.run import Run
from unfolded_admm.estimators.slots import Decoder, with_decoded
from unfolded_admm.estimators.switch import each_of, kernels_on, twin
from unfolded_admm.phy.checks import check_count, check_share
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot

_STEPS = {
    *("start", "layer", "step", "values", "link_values", "cell_moments", "symbol_moments"),
    *(f"{name}_block" for name in ("adc", "symbol", "distortion", "linear", "link")),
}


class Unrolled(Estimator):
    """Runs `layer` a fixed number of times, from `start`. A state has `signal`, in time."""

    _twin: ClassVar[tuple[str, str] | None] = None  # the kernels' `Run`: its file and its name
    trusts_channel = False
    trained_on: Coverage | None = None

    def __init__(self, layers: int) -> None:
        super().__init__()
        check_count("layers", layers, 1, 10_000)
        self.layers, self.tolerance = layers, 0.0

    @property
    def tolerance(self) -> float:
        """A slot or symbol stops once a layer changes its signal by less than this share of it."""
        return self._tolerance

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        check_share("tolerance", value)
        self._tolerance = value

    def run(self, p: Problem) -> Run:
        if self._twin and kernels_on() and not self.replaced() & {"start", "layer"}:
            return twin(*self._twin)(self, p)
        return Run(self, p)

    def replaced(self) -> set[str]:
        """The steps that the package's classes have, and that a user has put others in place of."""
        mine = (
            c
            for c in type(self).__mro__
            if not c.__module__.startswith(("unfolded_admm.", "torch."))
        )
        return {name for owner in (self, *mine) for name in vars(owner).keys() & _STEPS}

    def start(self, p: Problem) -> Any:
        raise NotImplementedError

    def layer(self, p: Problem, s: Any, index: int) -> Any:
        raise NotImplementedError

    def result(self, p: Problem, s: Any) -> Result:
        raise NotImplementedError

    def forward(
        self, observation: Observation | Slot, decoder: Decoder | None = None, every: int = 4
    ) -> Estimate:
        """On a slot, `decoder` runs after every `every` layers, and gives the next ones' prior."""
        check_count("every", every)
        if decoder is not None and not (isinstance(observation, Slot) and callable(decoder)):
            raise ValueError("decoder must be a function of a Slot's LLRs. Pass both, or neither.")

        def solve(p: Problem) -> tuple[Problem, Result]:
            run = self.run(p)
            for index in range(self.layers):
                if decoder is not None and index and index % every == 0:
                    run.p = with_decoded(run.p, run.result(), decoder)
                run.layer(index)
                if self.tolerance and run.settled(self.tolerance):
                    break
            return run.p, run.result()

        # Another author's code may not be made for threads.
        together = decoder is None and not self.replaced()
        with self.kernels_for(observation):
            result = estimate(solve, observation, self.trusts_channel, together, not self.tolerance)
        if self.trained_on is not None and not self.training:
            warn_if_outside(self.trained_on, observation)
        if result.distortion is not None and not (self.training and result.signal.requires_grad):
            warn_of_misfits(result.distortion, observation)
        return result

    def trace(self, observation: Observation | Slot) -> Tensor:
        """The estimate's `signal` after each layer, with the layer as the first axis."""

        def signals(chunk: Callable[[], Problem]) -> Tensor:
            run, found = self.run(chunk()), []
            for index in range(self.layers):
                run.layer(index)
                found.append(
                    batch.signal(run.p, run.state.signal, getattr(run.state, "link", run.p.link))
                )
            return torch.stack(found, -1)

        with self.kernels_for(observation):
            batch = batch_of(observation)
            parts = each_of(signals, batch.chunks(self.trusts_channel), not self.replaced())
        return batch.join(parts).movedim(-1, 0)

    def truncated(self, layers: int) -> Self:
        """A cheaper copy that stops after `layers` layers."""
        depth = "iterations" if "iterations" in self.architecture else "layers"
        model = type(self)(**{**self.architecture, depth: layers})
        if layers > self.layers:
            raise ValueError(f"layers is {layers}, but the model has {self.layers}. Ask for fewer.")
        own = self.state_dict()
        weights = {k: own[k][tuple(map(slice, w.shape))] for k, w in model.state_dict().items()}
        model.load_state_dict({k: w.clone() for k, w in weights.items()}, assign=True)
        model.requires_grad_(any(weight.requires_grad for weight in self.parameters()))
        model.trained_on, model.compiled = self.trained_on, self.compiled
        model.tolerance = self.tolerance
        return model.train(self.training)

    def layer_values(self) -> dict[str, Tensor]:
        """The learned values by name, each [layers]."""
        return {}
