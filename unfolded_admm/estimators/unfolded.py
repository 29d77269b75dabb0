"""The default model: expectation propagation with learned values."""

from abc import ABCMeta
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from unfolded_admm.estimators.admm import ClassicalADMM, TunedADMM
from unfolded_admm.estimators.blocks import cells
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.inputs.llrs import Calibration, RawLlrs
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.layer import MessagePassing, State, Values
from unfolded_admm.estimators.learning import features
from unfolded_admm.estimators.learning.values import LearnedValues, Start, discounted, network
from unfolded_admm.estimators.legacy import weights
from unfolded_admm.estimators.link.channel import ChannelEstimator
from unfolded_admm.estimators.link.estimate import LinkValues
from unfolded_admm.estimators.parts.amplifiers import Amplifiers
from unfolded_admm.estimators.parts.part import Choice
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.precision import own_precision

# What `UnfoldedADMM(without=[...])` can leave out.
PARTS = ("conditioning", "per_user", "noisy_cell", "momentum", "output")
_RATE_SCALES = dict.fromkeys(["cell_gain", "dual_gain", "symbol_gain", "covariance_gain"], 0.1)
_RATE_SCALES |= dict.fromkeys(
    ["softness", "rho_signal", "rho_symbol", "temperature", "channel_step"], 0.25
)
_RATE_SCALES |= dict.fromkeys(
    ["path_cost", "path_price", "path_step", "profile_step", "phase_step"], 0.5
)
_RATE_SCALES |= {"llr_gain": 0.3, "guess_odds": 3.0}
_OF_LLRS: dict[str, Start] = Calibration(guess_odds=1e-5)._asdict()
_LLR_HIDDEN = 24
# Larger odds of a guess would starve a decoder, on a frame that the networks have never seen.
_MOST_GUESS = 0.02
_SYMBOL_GRADIENT = 0.7


class UnfoldedADMM(MessagePassing, name="unfolded", metaclass=ABCMeta):
    """Learned expectation propagation. `classical` gives the paper's ADMM that it grew from.

    A subclass adds a learned value by adding its name and its start to `PER_LINK` or `PER_USER`.
    The blocks then find it in their `Values`. `LINK_PER_SLOT` and `LINK_PER_USER` do the same for
    the `LinkValues` of a slot.

    Args:
        layers: the number of iterations.
        hidden: the width of the networks that adapt each layer to the drop and the user.
        without: learned parts to leave out: "conditioning" on the drop, "per_user" values, the
            "noisy_cell" (for a softplus clip), "momentum", or the running mean as "output".
        guard: learn how far each user's symbols stray from the constellation.
        channel: the name of the `ChannelEstimator` for slots; None is the default one.
        likelihood: a part or its name, as for `use_parts`.
        prior: likewise.
        link: likewise.
        tuning: with it, the result is a `ClassicalADMM`.
    """

    convergence = 0.05

    PER_LINK: ClassVar[dict[str, Start]] = {
        "softness": 1.0,
        "cell_gain": 1.0,
        "rho_signal": 1.0,
        "signal_step": 1.5,
        "dual_gain": 1.0,
        "output_step": 4.0,  # learned as odds
    }
    PER_USER: ClassVar[dict[str, Start]] = {
        "temperature": lambda layer: 1 + 0.8**layer,
        "symbol_gain": 1.0,
        "rho_symbol": 1.0,
        "symbol_step": 3.0,
    }
    LINK_PER_SLOT: ClassVar[dict[str, Start]] = LinkValues.defaults(LinkValues.PER_SLOT)
    LINK_PER_USER: ClassVar[dict[str, Start]] = LinkValues.defaults(LinkValues.PER_USER)

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        if (tuning := options.pop("tuning", None)) is not None:
            return ClassicalADMM(arguments[0] if arguments else options.get("layers", 20), tuning)
        self = super().__new__(cls, *arguments, **options)
        self.architecture.pop("tuning", None)
        return self

    @own_precision(weights=True)
    def __init__(
        self,
        layers: int = 20,
        *,
        hidden: int = 16,
        without: Sequence[str] = (),
        guard: bool = True,
        channel: str | None = None,
        likelihood: Choice = None,
        prior: Choice = None,
        link: Choice = None,
        tuning: Sequence[Sequence[float]] | None = None,
    ) -> None:
        super().__init__(layers, guard)
        check_count("hidden", hidden, 1, 10_000)
        if isinstance(without, str) or not set(without) <= set(PARTS):
            raise ValueError(f"without is {without!r}. Give a list drawn from {', '.join(PARTS)}.")
        self.without = tuple(without)
        self.learned = LearnedValues(layers, hidden, self.PER_LINK, self.PER_USER, features.COUNTS)
        self.use_channel(channel)
        self._use_arguments(likelihood=likelihood, prior=prior, link=link)
        # Slots have values of their own, since an estimated channel asks for more care.
        self.for_slots, self.for_links = self._for_slots(hidden)
        # A stored optimiser state has the channel estimator's weights last.
        self._modules["channel_estimator"] = self._modules.pop("channel_estimator")
        self.for_links.learn(self._link_values_to_learn())

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "channel_estimator":
            self._learn_what_the_link_reads()

    def use_parts(self, **chosen: Choice) -> None:
        super().use_parts(**chosen)
        self._learn_what_the_link_reads()

    @own_precision(weights=True)
    def _learn_what_the_link_reads(self) -> None:
        if hasattr(self, "for_links"):
            self.for_links.learn({*self.for_links.rate_scales, *self._link_values_to_learn()})

    @staticmethod
    def classical(layers: int = 20, rho: float = 10.0) -> ClassicalADMM:
        """The paper's algorithm, in units of the noise power. It takes the channel as exact."""
        return ClassicalADMM(layers, [(rho, 1.0, 0.0)])

    @staticmethod
    def classical_tuned(layers: int = 20) -> ClassicalADMM:
        """The paper's algorithm with ρ and the units searched for each ADC resolution."""
        return TunedADMM(layers)

    def _for_slots(self, hidden: int) -> tuple[LearnedValues, ...]:
        """Training starts from the settings that were tuned for `ep` with this link."""
        tuned = self.layer_parts["link"].settings
        starts: dict[str, Start] = {k: tuned[k] for k in ("signal_step", "symbol_step", "softness")}
        starts["temperature"] = lambda i: (
            tuned["temperature"] + tuned["heat"] * tuned["cooling"] ** i
        )
        starts["output_step"] = lambda i: tuned["output_odds"] + 8 * tuned["cooling"] ** i
        of_layer = [
            {k: starts.get(k, v) for k, v in d.items()} for d in (self.PER_LINK, self.PER_USER)
        ]
        # A start that a subclass has set stays.
        of_link = [
            {k: tuned[k] if v == getattr(LinkValues, k, None) else v for k, v in d.items()}
            for d in (self.LINK_PER_SLOT, self.LINK_PER_USER)
        ]
        return tuple(
            LearnedValues(self.layers, hidden, shared, own, features.SLOT_COUNTS, _RATE_SCALES)
            for shared, own in (of_layer, of_link)
        )

    def _link_values_to_learn(self) -> set[str]:
        """A subclass of the model, the link or the channel estimator may read any of them."""
        ours = type(self) is UnfoldedADMM and self.link.ours and self.channel_estimator.ours
        unlearned = self.channel_estimator.unlearned if ours else ()
        return {*self.LINK_PER_SLOT, *self.LINK_PER_USER} - set(unlearned)

    def _new_channel_estimator(self, kind: type[ChannelEstimator]) -> ChannelEstimator:
        return kind(self.layers)

    def _new_amplifiers(self) -> Amplifiers:
        return Amplifiers(self.layers, learned=True)

    def start(self, p: Problem) -> State:
        c = p.channel if p.given is None else p.channel._replace(response=p.channel.response[:, :1])
        conditions = p.ops.conditions(c, p.input_power, p.levels.shape[-1], p.constellation)
        sets = [self.learned] if p.given is None else [self.for_slots, self.for_links]
        stacked = tuple(values.stacked(conditions) for values in sets)
        return super().start(p)._replace(conditions=conditions, weights=stacked)

    def layer(self, p: Problem, s: State, index: int) -> State:
        if p.given is None or not (self.training and torch.is_grad_enabled()):
            return super().layer(p, s, index)
        # A few undecided symbols swing between points, and their gradient grows by the layer.
        s = s._replace(to_symbols=Message(*(discounted(v, _SYMBOL_GRADIENT) for v in s.to_symbols)))
        if index % 2:  # computing every other layer twice halves a slot's memory
            return checkpoint(
                super().layer, p, s, index, use_reentrant=False, preserve_rng_state=False
            )
        return super().layer(p, s, index)

    def values(self, p: Problem, s: State, index: int) -> Values:
        link, users = self._features(p, s)
        names = (self.learned if p.given is None else self.for_slots).rate_scales
        v = dict(zip(names, p.ops.network(s.weights[0], link, users, index), strict=True))
        if p.given is None:
            adjusted = p.ops.for_rare_cases(v["softness"], v["temperature"], link, users)
            v["softness"], v["temperature"] = adjusted
        return Values(**self._restricted(v))

    def link_values(self, p: Problem, s: State, index: int) -> LinkValues:
        link, users = (by_symbol.mean(1, keepdim=True) for by_symbol in self._features(p, s))
        found = p.ops.network(s.weights[1], link, users, index)
        learned = {k: v[:, 0].mT for k, v in zip(self.for_links.rate_scales, found, strict=True)}
        return LinkValues(**learned, **{k: v[index] for k, v in self.for_links.fixed.items()})

    def _calibration(self, p: Problem, s: State, raw: RawLlrs) -> Calibration | None:
        """It was fitted without a decoder, and would take that one's prior for a misfit."""
        if "for_llrs" not in self._modules or p.prior is not None:
            return None
        return self._calibration_for(*self._llr_features(p, s, raw))

    def _llr_features(self, p: Problem, s: State, raw: RawLlrs) -> tuple[Tensor, Tensor]:
        assert p.given is not None
        assert s.link is not None
        linear = raw.own if raw.linear is None else raw.linear
        more = features.of_llrs(p.given, s.link, s.from_adc.variance, raw.own, linear)
        link, users = map(features.joined, self._features(p, s), more)
        return link, users

    def _calibration_for(self, link: Tensor, users: Tensor) -> Calibration:
        gain, linear, guess = network(self.for_llrs.stacked(link), link, users, 0)
        return Calibration(gain, linear, guess.clamp_max(_MOST_GUESS))

    @own_precision(weights=True)
    def _calibrate(self, on: bool) -> None:
        """Add the values that calibrate the LLRs, which `learn=llrs` trains, or drop them."""
        if not on:
            self._modules.pop("for_llrs", None)
        elif "for_llrs" not in self._modules:
            # All depths share one set of values.
            self.for_llrs = self._like_the_model(
                LearnedValues(1, _LLR_HIDDEN, {}, _OF_LLRS, features.LLR_COUNTS, _RATE_SCALES)
            )

    def distortion_block(self, p: Problem, s: State) -> Tensor:
        if not self.training:
            return super().distortion_block(p, s)
        # Its thresholds would make the gradient noisy, and it has no value to learn.
        with torch.no_grad():
            return super().distortion_block(p, s)

    def cell_moments(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        if "noisy_cell" in self.without:
            return cells.softplus_moments(low, high)
        return super().cell_moments(low, high)

    def layer_values(self) -> dict[str, Tensor]:
        """Each layer's values before the networks shift them."""
        values = self._restricted(self.learned.by_layer())
        of_slots = self._restricted(self.for_slots.by_layer()) | self.for_links.by_layer()
        return values | {f"slot_{name}": value for name, value in of_slots.items()}

    def _features(self, p: Problem, s: State) -> tuple[Tensor, Tensor]:
        """What the networks see of the link, [B, S, 1, F], and of each user, [B, S, K, F']."""
        adc = s.to_adc.variance, s.from_adc.variance, s.surprise
        link, users = p.ops.message_features(
            s.conditions, s.channel, adc, s.to_symbols, s.from_symbols
        )
        if p.given is not None and s.link is not None:
            more = features.of_estimate(p.given, s.link, s.channel, s.from_adc.variance)
            link, users = map(features.joined, (link, users), more)
        if self.without:
            return link * ("conditioning" not in self.without), users * (
                "per_user" not in self.without
            )
        return link, users

    def _restricted(self, v: dict[str, Tensor]) -> dict[str, Tensor]:
        """Parts that are left out get the values of exact EP."""
        if not self.without:
            return v
        fixed = {"output": ["output_step"], "momentum": ["signal_step", "symbol_step"]}
        names = [name for part in self.without for name in fixed.get(part, [])]
        return v | {name: torch.full_like(v[name], getattr(Values, name)) for name in names}

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *more: Any, **options: Any
    ) -> None:
        weights.make_room(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *more, **options)


UnfoldedADMM.register(ClassicalADMM)  # `classical` promises an instance of this class
