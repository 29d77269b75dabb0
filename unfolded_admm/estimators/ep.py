"""The Bayesian baseline."""

from collections.abc import Mapping
from numbers import Real

from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.layer import MessagePassing, State, Values
from unfolded_admm.estimators.link.estimate import LinkValues
from unfolded_admm.estimators.parts.link import ON_SLOTS
from unfolded_admm.estimators.parts.part import Choice
from unfolded_admm.phy.checks import check_count, check_number


class ExpectationPropagation(MessagePassing, name="ep"):
    """The layer with nothing learned. The dampings come from `benchmarks/tune_peers.py`.

    Args:
        iterations: how many to run.
        signal_damping: on an observation, the old message's share in the ADC's new one.
        symbol_damping: the same for the symbols.
        on_slots: settings that replace those of `ON_SLOTS`.
        guard: learn how far each user's symbols stray from the constellation.
        channel: the name of the `ChannelEstimator` for slots; None is the default one.
        likelihood: a part or its name, as for `use_parts`.
        prior: likewise.
        link: likewise.
    """

    _settings: tuple[dict[str, float], dict[str, float]]  # the tuned ones, and those in use

    def __init__(
        self,
        iterations: int = 20,
        signal_damping: float = 0.4,
        symbol_damping: float = 0.3,
        on_slots: Mapping[str, float] | None = None,
        guard: bool = True,
        channel: str | None = None,
        *,
        likelihood: Choice = None,
        prior: Choice = None,
        link: Choice = None,
    ) -> None:
        check_count("iterations", iterations)
        super().__init__(iterations, guard)
        self.use_channel(channel)
        self._use_arguments(likelihood=likelihood, prior=prior, link=link)
        dampings = {"signal_damping": signal_damping, "symbol_damping": symbol_damping}
        for name, value in dampings.items():
            if not isinstance(value, Real) or not 0 < value < 1:
                raise ValueError(f"{name} is {value!r}. Use a number between 0 and 1.")
        for name, value in (on_slots or {}).items():
            if name not in ON_SLOTS:
                raise ValueError(f"on_slots has {name!r}. Choose from {', '.join(ON_SLOTS)}.")
            check_number(f"on_slots.{name}", value, "positive")
        self.iterations, self.on_slots = iterations, dict(on_slots or {})
        self._steps = {"signal_step": 1 / signal_damping - 1, "symbol_step": 1 / symbol_damping - 1}

    @property
    def on_slots(self) -> dict[str, float]:
        """The settings in use. Those not given are the ones tuned for the link."""
        tuned = self.layer_parts["link"].settings
        if self._settings[0] is not tuned:
            self._settings = tuned, tuned | self._on_slots
        return self._settings[1]

    @on_slots.setter
    def on_slots(self, settings: dict[str, float]) -> None:
        self._on_slots, self._settings = settings, ({}, {})

    def values(self, p: Problem, s: State, index: int) -> Values:
        if p.given is None:
            return Values(**self._steps)
        v = Values(**self.on_slots)
        v.temperature += v.heat * v.cooling**index
        odds = v.output_odds + 8 * v.cooling**index
        v.output_step = odds / (1 + odds)
        return v

    def link_values(self, p: Problem, s: State, index: int) -> LinkValues:
        return LinkValues(**self.on_slots)
