"""What all iterative estimators share: the loop over chunks and layers."""

from typing import Any, Self

import torch
from torch import Tensor

from unfolded_admm.estimators.base import Estimator
from unfolded_admm.estimators.diagnostics.coverage import Coverage, warn_if_outside
from unfolded_admm.estimators.diagnostics.misfit import warn_of_misfits
from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.inputs.slots import Decoder, with_decoded
from unfolded_admm.estimators.runtime.chunks import Chunks
from unfolded_admm.estimators.runtime.stopping import EarlyStop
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

    @property
    def tolerance(self) -> float:
        """A slot or symbol stops once a layer changes its signal by less than this share of it."""
        return self._tolerance

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        check_share("tolerance", value)
        self._tolerance = value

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

        # A decoder brings news in later layers, and a stored model keeps its numbers.
        check_share("convergence", self.convergence)
        follows = isinstance(observation, Slot) and self.channel_estimator.tracker is None
        convergence = self.convergence if follows and decoder is None else 0.0
        stops = bool(self.tolerance or convergence)
        shrinks = stops and self.runs_only_our_code()

        def solve(whole: Problem) -> tuple[Problem, Result]:
            p, s = whole, self.start(whole)
            # With scattered pilots the phases still improve while the signal seems settled.
            share = 0.0 if p.given is not None and p.given.scattered_pilots else convergence
            stop = EarlyStop(self.result, self.tolerance, share, shrinks)
            for index in range(self.layers):
                if decoder is not None and index and index % every == 0:
                    whole = p = with_decoded(p, self.result(p, s), decoder)
                s = self.layer(p, s, index)
                if stops:
                    p, s = stop.remaining(p, s)
                    if stop.done:
                        break
            return whole, stop.result(p, s)

        chunks = Chunks(self, observation, apart=stops and not (convergence and shrinks))
        result = chunks.estimate(solve, self.trusts_channel, threads=decoder is None)
        if self.trained_on is not None and not self.training:
            warn_if_outside(self.trained_on, observation)
        if result.distortion is not None and not (self.training and result.signal.requires_grad):
            named = getattr(result, "misfit", None)  # these have had their warning
            left = result.distortion if named is None else result.distortion * ~named
            warn_of_misfits(left, observation)
        return result

    def trace(self, observation: Observation | Slot, layers: int | None = None) -> Tensor:
        """The estimate's `signal` after each layer, or the first `layers`, on a first axis."""

        chunks = Chunks(self, observation)

        def signals(p: Problem) -> Tensor:
            s, found = self.start(p), []
            for index in range(self.layers)[:layers]:
                s = self.layer(p, s, index)
                found.append(chunks.batch.signal(p, s.signal, getattr(s, "link", p.link)))
            return torch.stack(found, -1)

        return chunks.joined(chunks.each(signals, self.trusts_channel)).movedim(-1, 0)

    def truncated(self, layers: int) -> Self:
        """A cheaper copy that stops after `layers` layers."""
        depth = "iterations" if "iterations" in self.architecture else "layers"
        model = type(self)(**{**self.architecture, depth: layers})
        if layers > self.layers:
            raise ValueError(f"layers is {layers}, but the model has {self.layers}. Ask for fewer.")
        model.use_channel(self.channel_estimator.name)
        own = self.state_dict()
        weights = {k: own[k][tuple(map(slice, w.shape))] for k, w in model.state_dict().items()}
        model.load_state_dict({k: w.clone() for k, w in weights.items()}, assign=True)
        model.requires_grad_(any(weight.requires_grad for weight in self.parameters()))
        model.trained_on, model.compiled = self.trained_on, self.compiled
        model.tolerance, model.convergence = self.tolerance, self.convergence
        return model.train(self.training)

    def layer_values(self) -> dict[str, Tensor]:
        """The learned values by name, each [layers]."""
        return {}
