"""The Bayesian peer."""

from unfolded_admm.estimators.layer import MessagePassing, State, Values
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.phy.checks import check_count


class ExpectationPropagation(MessagePassing, name="ep"):
    """The layer with nothing learned. The defaults come from `benchmarks/tune_peers.py`.

    Args:
        iterations: how many to run.
        signal_damping, symbol_damping: the share of the old message in the new one.
    """

    def __init__(
        self, iterations: int = 20, signal_damping: float = 0.4, symbol_damping: float = 0.3
    ) -> None:
        check_count("iterations", iterations)
        super().__init__(iterations)
        dampings = {"signal_damping": signal_damping, "symbol_damping": symbol_damping}
        for name, value in dampings.items():
            if not isinstance(value, int | float) or not 0 < value < 1:
                raise ValueError(f"{name} is {value!r}. Use a number between 0 and 1.")
        self.iterations = iterations
        self._steps = {"signal_step": 1 / signal_damping - 1, "symbol_step": 1 / symbol_damping - 1}

    def values(self, p: Problem, s: State, index: int) -> Values:
        return Values(**self._steps)
