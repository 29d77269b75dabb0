"""The link: the channel, the oscillators and the noise, either known or tracked."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor

from unfolded_admm.estimators.blocks import cells, distortion, linear
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.link import gains, linearisation
from unfolded_admm.estimators.link.estimate import LinkValues, per_slot
from unfolded_admm.estimators.link.schedule import DENSE, SCHEDULES, settles_slowly
from unfolded_admm.estimators.link.tracker import LinkTracker
from unfolded_admm.estimators.parts.part import Contract, Part, wrong_fields, wrong_tensor
from unfolded_admm.estimators.state import State

# From `benchmarks/tune_slots.py`. The temperature is temperature + heat · cooling^layer, and the
# odds of a layer's share in the output fall from 8 by that cooling to output_odds.
ON_SLOTS = {
    **LinkValues.defaults(f"{LinkValues.PER_SLOT} {LinkValues.PER_USER}"),
    "temperature": 1.12,
    "heat": 4.0,
    "cooling": 0.7,
    "output_odds": 0.35,
    "signal_step": 10.0,
    "symbol_step": 16.0,
    "softness": 0.757,
    "error_gain": 3.38,
    "profile_step": 1.17,
    "fitted_odds": 6.0,
}

# The `care` of `LinkEstimate.model` falls by this factor in each layer, down to the least. Both
# were chosen on validation slots of `benchmarks/corners.py`.
_CARE_FALL, _LEAST_CARE = 0.8, 0.05


def _wrong_channel(found: Any, kind: Any, p: Problem) -> str | None:
    if p.given is None:
        bins, _, users = p.channel.response.shape[-3:]
    else:
        bins, users = len(p.given.bins), p.given.pilots.shape[-1]
    response = p.y[:, :, :1, :, None].expand(-1, -1, bins, -1, users)
    wanted = {
        "response": (response, "[B, S, D, N, K]"),
        "pilots": (p.y, "[B, S, M, N]"),
        "mismatch": (p.y.real, "[B, S, M, N]"),
        "noise_power": (p.y.real[:, :, :1], "[B, S, 1, N]"),
    }

    def faults(result: Any) -> dict[str, Any]:
        return {
            f"channel.{name}": wrong_tensor(getattr(result.channel, name, None), *like, True)
            for name, like in wanted.items()
        }

    return wrong_fields(found, kind, faults)


class Link(Part):
    """It gives the linear step its `channel`, and owns the schedule that suits it."""

    ROLE = "link"
    CONTRACTS: ClassVar[dict[str, Contract]] = {
        "acquire": lambda found, p: _wrong_channel(found, Problem, p),
        "refine": lambda found, p, *_: _wrong_channel(found, State, p),
    }

    settings = ON_SLOTS  # those of `ep`, from which the training of `unfolded` starts
    margins = distortion.MARGINS  # of the guard
    serial_layers = 0  # the first ones, which run the linear step before the prior too
    outlier = math.inf  # deviations, beyond which a sample moves the estimate no further
    learns_noise = False
    rejects_interference = False
    stops_early = False  # by the model's `convergence`
    diagnosed = False
    tracker: type[LinkTracker]  # this and the next are for slots
    linearised: Callable[..., tuple[Message, Tensor, Tensor]]

    def for_input(self, is_slot: bool) -> "Link":
        """The link that receives this kind of input, for a model that holds this one."""
        if is_slot:
            raise ValueError(
                f"The link {self.name!r} is that of observations. Receive a slot with the link "
                "'tracked', which also takes a known response."
            )
        return self

    def acquire(self, p: Problem) -> Problem:
        """Before the first layer: the problem with its `channel`, and on a slot with its `link`."""
        return p

    def refinements(self, layers: int) -> int:
        """After how many of the model's layers, from the first on, `refine` is called."""
        return 0

    def skips(self, p: Problem, layer: int) -> bool:
        """Whether `refine` is left out after one of those layers."""
        return False

    def refine(
        self, p: Problem, s: State, adc: cells.Update, fit: linear.Fit, v: LinkValues
    ) -> State:
        """After a layer: the state with a better `link`, and the `channel` that it gives."""
        return s

    def model_error(self, s: State, adc: cells.Update) -> Tensor:
        """The guard's next variance of what no symbols explain."""
        return s.model_error


class KnownLink(Link, name="known"):
    """An observation states its channel and its noise power."""


_KNOWN = KnownLink()


class TrackedLink(Link, name="tracked"):
    """A slot's link is estimated from the pilots, and refined from the data between layers.

    The model's `ChannelEstimator` gives the channel. The rest of the link is the interference,
    the CFO, each user's phase, the clock offset, the noise power, the AGC gain and the DC offset.

    Args:
        schedule: "dense", or "sparse", which refines the link less often once it has settled.
    """

    tracker = LinkTracker
    schedule = DENSE
    serial_layers = 3  # in later ones, that step gains next to nothing
    outlier = cells.OUTLIER
    learns_noise = rejects_interference = stops_early = diagnosed = True

    def __init__(self, schedule: str = "dense") -> None:
        super().__init__()
        if not isinstance(schedule, str) or schedule not in SCHEDULES:
            raise ValueError(f"schedule is {schedule!r:.80}. Choose from {', '.join(SCHEDULES)}.")
        self.schedule = SCHEDULES[schedule]

    def for_input(self, is_slot: bool) -> Link:
        return self if is_slot else _KNOWN

    def linearised(
        self, y: Tensor, levels: Tensor, thresholds: Tensor, power: Tensor
    ) -> tuple[Message, Tensor, Tensor]:
        """The samples over the Bussgang gain, the input's power without DC, and the DC's power."""
        plain = linearisation.linearised(y, levels, thresholds, power)
        return linearisation.beside_dc(y, levels, thresholds, power, plain)

    def acquire(self, p: Problem) -> Problem:
        """From the pilots. `p.link` holds what the slot states, and else zeros and a guess."""
        assert p.tracker is not None
        assert p.linearised is not None
        assert p.link is not None
        tracker = p.tracker
        # Scattered pilots settle slowly, and a user's channel estimator counts on every layer.
        dense = tracker.given.scattered_pilots or not tracker.channel.ours
        # In training, the cheap narrow slots teach the values that wide ones will use.
        dense |= not self.training and settles_slowly(len(tracker.given.bins), p.y.shape[-1])
        if not dense:
            tracker = tracker._replace(given=tracker.given._replace(schedule=self.schedule))
        link = tracker.acquire(*p.linearised, p.link)
        return p._replace(link=link, tracker=tracker, channel=link.model(tracker.given))

    def refinements(self, layers: int) -> int:
        return layers - 1

    def skips(self, p: Problem, layer: int) -> bool:
        return p.tracker is not None and layer not in p.tracker.given.schedule.channel

    def refine(
        self, p: Problem, s: State, adc: cells.Update, fit: linear.Fit, v: LinkValues
    ) -> State:
        """After a layer: a better `s.link`, and the `s.channel` that it gives."""
        assert p.tracker is not None
        assert s.link is not None
        messages, one_bit = (s.from_adc, s.from_symbols), p.levels.shape[-1] == 2
        tracker = p.tracker
        if (sent := p.states.amplifiers) is not None:
            tracker = tracker._replace(given=tracker.given.with_known(sent.elsewhere))
        link, gain = tracker.refine(s.link, s.channel, adc, messages, fit, v, s.layer, one_bit)
        edge = p.thresholds.abs().amax(-1)[:, :, None]
        estimates_gain = not one_bit and tracker.given.delays is not None
        if estimates_gain and (clipping := gains.clips(edge, p.input_power)).any():
            heard = p.parts.likelihood.update(p, s.to_adc, link.noise_power)
            gain = gains.clipped_gain(s.to_adc, heard, edge).where(clipping, 1.0)
            link = tracker.scaled(link, gain)
        signal = s.signal - s.link.dc
        if gain is not None:
            s = s._replace(to_adc=s.to_adc.scaled(gain), from_adc=s.from_adc.scaled(gain))
            signal = signal * gain.sqrt()
        care = max(_CARE_FALL**s.layer, _LEAST_CARE)
        channel = link.model(tracker.given, v.error_gain, care)
        fitted = per_slot(v.fitted_odds / (1 + v.fitted_odds))
        if link.unexplained is not None:  # no estimate has taken up that part of the mismatch
            whole = channel.on_data(channel.mismatch).mean(2, keepdim=True).sum(-1, keepdim=True)
            fitted = fitted * (1 - link.unexplained.sum(-1, keepdim=True) / (whole + 1e-20))
        channel = channel._replace(fitted=fitted)
        return s._replace(link=link, channel=channel, signal=signal + link.dc)

    def model_error(self, s: State, adc: cells.Update) -> Tensor:
        return distortion.model_error(s.model_error, adc, s.distortion)
