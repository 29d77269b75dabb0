"""What all iterative estimators share: the loop over chunks and layers."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_admm.estimators.batches import batch_of, estimate
from unfolded_admm.estimators.learning.coverage import Coverage, warn_if_outside
from unfolded_admm.estimators.misfit import warn_of_misfits
from unfolded_admm.estimators.problem import Problem, Result
from unfolded_admm.estimators.registry import Estimator
from unfolded_admm.estimators.slots import Decoder, with_decoded
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot


class Unrolled(Estimator):
    """Runs `layer` a fixed number of times, from `start`. A state has `signal`, in time."""

    compiled = False
    trusts_channel = False
    trained_on: Coverage | None = None

    def __init__(self, layers: int) -> None:
        super().__init__()
        check_count("layers", layers, 1, 10_000)
        self.layers = layers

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
            s = self.start(p)
            for index in range(self.layers):
                if decoder is not None and index and index % every == 0:
                    p = with_decoded(p, self.result(p, s), decoder)
                s = self.layer(p, s, index)
            return p, self.result(p, s)

        result = estimate(solve, observation, self.trusts_channel)
        if self.trained_on is not None and not self.training:
            warn_if_outside(self.trained_on, observation)
        if result.distortion is not None and not (self.training and result.signal.requires_grad):
            warn_of_misfits(result.distortion, observation)
        return result

    def trace(self, observation: Observation | Slot) -> Tensor:
        """The estimate's `signal` after each layer, with the layer as the first axis."""
        batch = batch_of(observation)
        parts = []
        for p in batch.problems(self.trusts_channel):
            states = self._states(p)
            signals = [batch.signal(p, s.signal, getattr(s, "link", p.link)) for s in states]
            parts.append(torch.stack(signals, -1))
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
        return model.train(self.training)

    def layer_values(self) -> dict[str, Tensor]:
        """The learned values by name, each [layers]."""
        return {}

    def _states(self, p: Problem) -> Iterator[Any]:
        s = self.start(p)
        for index in range(self.layers):
            s = self.layer(p, s, index)
            yield s
