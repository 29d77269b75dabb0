"""The prior: what the users can have sent, and so the LLRs of their bits."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Protocol

from torch import Tensor

from unfolded_admm.estimators.blocks import distortion, symbols
from unfolded_admm.estimators.blocks.linear import Fit
from unfolded_admm.estimators.blocks.messages import Message, on_data
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.parts import points
from unfolded_admm.estimators.parts.part import Contract, Part, wrong_fields, wrong_tensor
from unfolded_admm.estimators.state import State, Values
from unfolded_admm.phy.ofdm import power

# A wrong DFT-spread symbol spoils a few samples and not all alike, which one variance cannot tell
# the likelihood. Its message is damped more by this factor, chosen on simulated validation draws.
_SPREAD_STEP = 0.1

# The errors of signs are far from independent, so even a right model looks wrong behind 1-bit ADCs,
# most of all in the first layers. There the guard waits, and widens the variances. Both constants
# were chosen on validation drops, with `benchmarks/mismatch.py` as the counterweight.
_FIRST_GUARDED_LAYER, _SIGNS_WIDENING = 3, 1.4

LinearStep = Callable[[Message], Fit]
Posterior = Callable[[Problem, Message], Message]


class Stage(Protocol):
    """It lies between the constellation and the linear step, as DFT spreading does."""

    def around(self, linear_step: LinearStep, prior: Message) -> Fit:
        """Map the message `prior` for the step, and the step's `to_symbols` back."""


def _wrong_logits(found: Any, p: Problem, seen: Message, table: Tensor) -> str | None:
    like = seen.mean.real[..., None].expand(*seen.mean.shape, table.shape[-1])
    return wrong_tensor(found, like, "[B, S, D, K, P]")


def _wrong_posterior(found: Any, p: Problem, seen: Message) -> str | None:
    def faults(belief: Message) -> dict[str, Any]:
        return {
            "mean": wrong_tensor(belief.mean, seen.mean, "[B, S, D, K]"),
            "variance": wrong_tensor(belief.variance, seen.mean.real, "[B, S, D, K]"),
        }

    return wrong_fields(found, Message, faults)


def _wrong_llr(found: Any, p: Problem, seen: Message) -> str | None:
    like = seen.mean.real[..., None].expand(*seen.mean.shape, p.constellation.bits)
    return wrong_tensor(found, like, "[B, S, D, K, bits]")


class Prior(Part):
    """A subclass gives `logits`, from which both the soft symbols and the LLRs follow.

    `seen` is the linear step's message about the symbols: a mean and a variance [B, S, D, K], for
    B links, S OFDM symbols, D data bins and K users. The constellations have the power 1.
    """

    ROLE = "prior"
    CONTRACTS: ClassVar[dict[str, Contract]] = {
        "logits": _wrong_logits,
        "posterior": _wrong_posterior,
        "llr": _wrong_llr,
    }

    def __init_subclass__(cls, **options: Any) -> None:
        inherited = (getattr(cls, name).__module__ == __name__ for name in ("logits", "llr"))
        if "posterior" in vars(cls) and cls.__module__ != __name__ and all(inherited):
            raise ValueError(
                f"The LLRs would ignore {cls.__name__}.posterior. Write logits, from which both "
                "follow, or write llr too."
            )
        super().__init_subclass__(**options)

    def logits(self, p: Problem, seen: Message, points: Tensor) -> Tensor:
        """log P(point | seen) up to a constant, [B, S, D, K, P], for the `points` [1 or K, P].

        A point's index is its label. A decoder's LLRs are added afterwards.
        """
        return -power(seen.mean[..., None] - points) / seen.variance[..., None]

    def posterior(self, p: Problem, seen: Message) -> Message:
        """Each symbol's mean and variance: the soft projection onto the constellation."""
        table = points.Table.of(p.constellation, seen.mean)
        return table.moments(self.logits(p, seen, table.points), seen, p.prior)

    def llr(self, p: Problem, seen: Message) -> Tensor:
        """log P(1) / P(0) of each bit, [B, S, D, K, bits], without a decoder's LLR of that bit."""
        table = points.Table.of(p.constellation, seen.mean)
        return table.llr(self.logits(p, seen, table.points), p.prior)

    def stages(self, p: Problem) -> tuple[Stage, ...]:
        """Those that the symbols of this input pass, from the constellation to the channel."""
        spreading = p.spreading if p.spreading.blocks else None
        return tuple(stage for stage in (spreading, p.states.amplifiers) if stage is not None)

    def around(self, p: Problem, linear_step: LinearStep, message: Message) -> Fit:
        """The linear step, for a message that is about the symbols before all stages."""
        for stage in reversed(self.stages(p)):
            linear_step = partial(stage.around, linear_step)
        return linear_step(message)

    def signal_step(self, p: Problem, v: Values) -> Any:
        """The weight of the likelihood's new message over that of its old one."""
        return v.signal_step * _SPREAD_STEP if p.spreading.blocks else v.signal_step

    def message(self, p: Problem, s: State, v: Values, posterior: Posterior) -> Message:
        """What the constellation says of the symbols, beyond `s.to_symbols`."""
        seen = p.ops.to_points(s.to_symbols, s.distortion, v.temperature)
        belief = p.spreading.pooled(posterior(p, seen))
        return p.ops.symbol_message(seen, belief, v.symbol_gain, v.rho_symbol, s.distortion)

    def next_distortion(self, p: Problem, s: State, posterior: Posterior) -> Tensor:
        """The guard's step on δ, by which the symbols stray from the constellation."""
        one_bit, least = p.levels.shape[-1] == 2, p.least_distortion()
        if one_bit and p.layer < _FIRST_GUARDED_LAYER:
            return s.distortion
        factor = _SIGNS_WIDENING if one_bit else p.ops.narrowing(s.surprise)
        belief = posterior(p, p.ops.to_points(s.to_symbols, s.distortion, factor))
        return p.ops.learn_distortion(
            s.distortion, s.to_symbols, belief, s.channel.data, factor, least, p.parts.link.margins
        )

    def undecided(self, p: Problem, s: State) -> Message:
        """The message of a linear detector, which knows only the symbols' means and powers."""
        moments = symbols.prior_moments(s.symbols, p.constellation, p.prior)
        return on_data(distortion.from_points(moments, s.distortion), p.channel.data)


class Uniform(Prior, name="uniform"):
    """All points are equally likely. It gives what `Prior` gives, by faster operations."""

    def __init_subclass__(cls, **options: Any) -> None:
        if "logits" in vars(cls):
            raise ValueError(f"Uniform never calls logits. Derive {cls.__name__} from Prior.")
        super().__init_subclass__(**options)

    def posterior(self, p: Problem, seen: Message) -> Message:
        return p.ops.symbol_posterior(seen, p.constellation, p.prior)

    def llr(self, p: Problem, seen: Message) -> Tensor:
        return p.ops.llr(seen, p.constellation, p.prior)
