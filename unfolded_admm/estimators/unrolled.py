"""What all iterative estimators share: the loop over chunks and layers."""

from collections import deque
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_admm.estimators.learning.coverage import Coverage, warn_if_outside
from unfolded_admm.estimators.problem import Batch, Problem, problem_of
from unfolded_admm.estimators.registry import Estimator
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.observation import Estimate, Evidence, Observation


class Unrolled(Estimator):
    """Runs `layer` a fixed number of times, from `start`.

    A state has the fields `signal`, in time, and `symbols`. One with `from_adc` gives evidence.
    """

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

    def forward(self, observation: Observation) -> Estimate:
        batch, parts = Batch(observation), []
        if self.trained_on is not None and not self.training:
            warn_if_outside(self.trained_on, observation)
        for p in self._problems(batch):
            (s,) = deque(self._states(p), 1)
            parts.append([_on_data(p, s.signal), s.symbols])
            if hasattr(s, "from_adc"):
                variance = (s.from_adc.variance * p.scale**2)[..., 0, 0]
                parts[-1] += [_on_data(p, s.from_adc.mean), variance]
        signal, symbols, *evidence = (batch.join(list(part)) for part in zip(*parts, strict=True))
        return Estimate(signal, symbols, Evidence(*evidence) if evidence else None)

    def trace(self, observation: Observation) -> Tensor:
        """The signal after each layer, complex [layers, ..., D, N]."""
        batch = Batch(observation)
        parts = [
            torch.stack([_on_data(p, s.signal) for s in self._states(p)], 2)
            for p in self._problems(batch)
        ]
        return batch.join(parts).movedim(len(batch.shape), 0)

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

    def _problems(self, batch: Batch) -> Iterator[Problem]:
        return (problem_of(chunk, self.trusts_channel) for chunk in batch.chunks())

    def _states(self, p: Problem) -> Iterator[Any]:
        s = self.start(p)
        for index in range(self.layers):
            s = self.layer(p, s, index)
            yield s


def _on_data(p: Problem, signal: Tensor) -> Tensor:
    return p.channel.on_data(ofdm.to_frequency(signal)) * p.scale
