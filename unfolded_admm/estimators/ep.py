"""The Bayesian peer."""

from collections.abc import Sequence

from torch import Tensor

from unfolded_admm.estimators.layer import Coefficients, Rule, State
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.estimators.rules import SoftRule
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.constellations import Constellation


class ExpectationPropagation(Unrolled):
    """Generalised expectation-consistent recovery for quantised observations.

    It uses the exact likelihood of the ADC cell under Gaussian noise, the constellation prior,
    and a variance for each symbol. The defaults come from `benchmarks/tune_peers.py`.

    Args:
        iterations: how many to run.
        signal_damping, symbol_damping: the share of the old message in the new one.
    """

    def __init__(
        self, iterations: int = 20, signal_damping: float = 0.4, symbol_damping: float = 0.3
    ) -> None:
        super().__init__()
        check_count("iterations", iterations)
        dampings = {"signal_damping": signal_damping, "symbol_damping": symbol_damping}
        for name, value in dampings.items():
            if not isinstance(value, int | float) or not 0 < value < 1:
                raise ValueError(f"{name} is {value!r}. Use a number between 0 and 1.")
        self.architecture = {"iterations": iterations, **dampings}
        self.iterations = iterations
        self._values = Coefficients(
            signal_step=1 / signal_damping - 1, symbol_step=1 / symbol_damping - 1
        )

    def _rule(self, constellation: Constellation) -> Rule:
        return SoftRule(constellation)

    def _schedule(self, levels: Tensor) -> Sequence[Coefficients]:
        return [self._values] * self.iterations

    def _coefficients(self, problem: Problem, s: State, entry: Coefficients) -> Coefficients:
        return entry
