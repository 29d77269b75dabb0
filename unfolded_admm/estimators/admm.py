"""The ADMM as a module, in its classical and its trainable mode."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from unfolded_admm.estimators.coefficients import PARTS, LearnedCoefficients
from unfolded_admm.estimators.coverage import Coverage, warn_if_outside
from unfolded_admm.estimators.layer import Coefficients, Rule, State
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.estimators.rules import HardRule, SoftRule
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.phy.checks import check_count, check_number
from unfolded_admm.phy.constellations import Constellation
from unfolded_admm.phy.observation import Estimate, Observation

# (ρ, share of the noise power, share of the ADC input power) at 1 to 8 ADC bits. The last two
# add up to the unit of power. From `benchmarks/tune_peers.py`.
_TUNED = (
    (10.0, 0.0, 3.0),
    (10.0, 0.0, 0.3),
    (10.0, 0.25, 0.1),
    (30.0, 0.5, 0.0003),
    (3.0, 0.5, 0.001),
    (3.0, 1.0, 0.0001),
    (3.0, 1.0, 0.0001),
    (0.3, 1.0, 0.0001),
)


class UnfoldedADMM(Unrolled):
    """The ADMM of Demir and Björnson, unrolled. Maps an `Observation` to an `Estimate`.

    Args:
        layers: the number of iterations.
        hidden: the width of the networks that adapt each layer to the drop and the user.
        without: learned parts to leave out, from `PARTS`.
        tuning: set by `classical` and `classical_tuned`; leave it out to get the trainable mode.
    """

    def __init__(
        self,
        layers: int = 20,
        *,
        hidden: int = 16,
        without: Sequence[str] = (),
        tuning: Sequence[Sequence[float]] | None = None,
    ) -> None:
        super().__init__()
        check_count("layers", layers, 1, 10_000)
        check_count("hidden", hidden, 1, 10_000)
        if isinstance(without, str) or not set(without) <= set(PARTS):
            raise ValueError(f"without is {without!r}. Give a list drawn from {', '.join(PARTS)}.")
        self.layers = layers
        self.trained_on: Coverage | None = None
        self.architecture: dict[str, Any] = {"layers": layers}
        self.learned: LearnedCoefficients | None = None
        self._tuning = [] if tuning is None else _checked(tuning)
        if tuning is None:
            self.architecture |= {"hidden": hidden, "without": [str(part) for part in without]}
            self.learned = LearnedCoefficients(layers, hidden, without)
        else:
            self.architecture["tuning"] = self._tuning
            self._trusts_channel = len(self._tuning) == 1

    @classmethod
    def classical(cls, layers: int = 20, rho: float = 10.0) -> Self:
        """The paper's algorithm, in units of the noise power. It takes the channel as exact."""
        return cls(layers, tuning=[(rho, 1.0, 0.0)])

    @classmethod
    def classical_tuned(cls, layers: int = 20) -> Self:
        """The paper's algorithm with ρ and the units searched for each ADC resolution."""
        return cls(layers, tuning=_TUNED)

    def forward(self, observation: Observation) -> Estimate:
        if self.trained_on is not None and not self.training:
            warn_if_outside(self.trained_on, observation)
        estimate = super().forward(observation)
        # Hard decisions cannot be taken out of an estimate again.
        return replace(estimate, evidence=None) if self.learned is None else estimate

    def truncated(self, layers: int) -> Self:
        """A cheaper copy that stops after `layers` layers."""
        model = type(self)(**{**self.architecture, "layers": layers})
        if layers > self.layers:
            raise ValueError(f"layers is {layers}, but the model has {self.layers}. Ask for fewer.")
        weights = {
            k: v[:layers] if k == "learned.rows" else v for k, v in self.state_dict().items()
        }
        model.load_state_dict({k: v.clone() for k, v in weights.items()}, assign=True)
        model.requires_grad_(any(weight.requires_grad for weight in self.parameters()))
        model.trained_on, model.compiled = self.trained_on, self.compiled
        return model.train(self.training)

    def layer_values(self) -> dict[str, Tensor]:
        """The learned values by name, each [layers]; empty in the classical mode."""
        return {} if self.learned is None else self.learned.layer_values()

    def _rule(self, constellation: Constellation) -> Rule:
        if self.learned is None:
            return HardRule(constellation)
        return SoftRule(constellation, noisy_cell="noisy_cell" not in self.learned.without)

    def _schedule(self, levels: Tensor) -> Sequence[Tensor]:
        if self.learned is None:
            return [levels.new_full((), self._tuned_for(levels)[0])] * self.layers
        return [row.clone() for row in self.learned.rows.to(levels)]

    def _coefficients(self, problem: Problem, s: State, entry: Tensor) -> Coefficients:
        if self.learned is None:
            return Coefficients(rho_signal=entry)
        return self.learned(problem, s, entry)

    def _unit_shares(self, levels: Tensor) -> Tensor | None:
        return levels.new_tensor(self._tuned_for(levels)[1:]) if self.learned is None else None

    def _tuned_for(self, levels: Tensor) -> list[float]:
        bits = round(math.log2(levels.shape[-1]))
        return self._tuning[min(bits, len(self._tuning)) - 1]


def _checked(tuning: Sequence[Sequence[float]]) -> list[list[float]]:
    for rho, *shares in tuning:
        check_number("rho", rho, "positive")
        if len(shares) != 2 or min(shares) < 0 or not 0 < sum(shares) < math.inf:
            raise ValueError(f"tuning has the shares {shares}. Give two, with a positive sum.")
    if not tuning:
        raise ValueError("tuning is empty. Use UnfoldedADMM.classical().")
    return [[float(value) for value in row] for row in tuning]
