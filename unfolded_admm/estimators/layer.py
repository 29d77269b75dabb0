"""One layer of expectation propagation between the ADC, the linear model and the constellation."""

from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators import refinement
from unfolded_admm.estimators.blocks import cells, dc, distortion, linear, symbols
from unfolded_admm.estimators.blocks.messages import UNKNOWN, Message, damp, pooled
from unfolded_admm.estimators.problem import Problem, Result
from unfolded_admm.estimators.refinement import LinkValues
from unfolded_admm.estimators.tracking import LinkEstimate
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.phy.checks import check_flag


class State(NamedTuple):
    """The ADC's messages are in time, [B, S, M, N] with variances [B, S, 1, 1 or N].

    The constellation's are [B, S, D, K], with a variance for each symbol.
    """

    channel: linear.Channel
    to_adc: Message
    from_adc: Message
    to_symbols: Message
    from_symbols: Message
    surprise: Tensor  # of the cells; see `cells.Update`
    distortion: Tensor  # δ, [B, S, 1, K]; a slot has one for all its symbols
    model_error: Tensor  # on a slot, a variance like that of `to_adc`; see `distortion.model_error`
    symbols: Tensor
    signal: Tensor  # the estimate so far, in time
    link: LinkEstimate | None  # for a slot
    conditions: Tensor | None = None  # what learned values depend on and no layer changes
    features: tuple[Tensor, Tensor] | None = None  # all they depend on, where a kernel has it


class Values(SimpleNamespace):
    """A layer's values by name: numbers, or tensors [B, S, 1, 1 or K]. Those here are exact EP."""

    softness = 1.0  # factor on the variance that the cells assume
    cell_gain = 1.0  # factor on the cells' move
    rho_signal = 1.0  # factor on the precision of the cells' message
    dual_gain = 1.0  # factor on the Onsager term of the message to the cells
    output_step = 1.0  # this layer's share in the output
    temperature = 1.0  # factor on the variance that the constellation assumes
    symbol_gain = 1.0  # factor on the Onsager term of the constellation's message
    rho_symbol = 1.0  # factor on its precision
    signal_step = symbol_step = 1e6  # the odds of a new message against the old


class MessagePassing(Unrolled):
    """A subclass gives `values`, and may replace any block."""

    def __init__(self, layers: int, guard: bool = True) -> None:
        super().__init__(layers)
        self.guard = guard

    @property
    def guard(self) -> bool:
        """Whether the distortion is learned. It is saved with the model."""
        return self._guard

    @guard.setter
    def guard(self, value: bool) -> None:
        check_flag("guard", value)
        if value != getattr(self, "_guard", value):
            self.architecture["guard"] = value
        self._guard = value

    _twin = "layer", "Layers"

    def replaced(self) -> set[str]:
        """With the blocks that call a replaced projection."""
        own = super().replaced()
        users = {
            "cell_moments": ["adc_block"],
            "symbol_moments": ["symbol_block", "distortion_block"],
        }
        return own.union(*(users[name] for name in own & users.keys()))

    def values(self, p: Problem, s: State, index: int) -> Values:
        raise NotImplementedError

    def link_values(self, p: Problem, s: State, index: int) -> LinkValues:
        return LinkValues()

    def start(self, p: Problem) -> State:
        pilots = torch.zeros_like(p.cells.low) + p.channel.to_time(p.channel.pilots)
        # An observation's antennas share their noise power, and so share their variances.
        power = pooled(p.channel.data_power(), p.channel.noise_power)
        power = power.expand(*pilots.shape[:-2], 1, -1)
        x = pilots.new_zeros(*pilots.shape[:-2], *p.channel.response.shape[-3::2])
        shape = len(x), x.shape[1] if p.given is None else 1, 1, x.shape[-1]
        return State(
            channel=p.channel,
            to_adc=Message(pilots, power),
            from_adc=Message(pilots, torch.full_like(power, UNKNOWN)),
            to_symbols=Message(x, torch.full_like(x.real, UNKNOWN)),
            from_symbols=_on_data(p, Message(x, torch.ones_like(x.real))),
            surprise=torch.ones_like(power),
            distortion=_least_distortion(p).expand(shape),
            model_error=torch.zeros_like(power),
            symbols=x,
            signal=pilots,
            link=p.link,
        )

    def layer(self, p: Problem, s: State, index: int) -> State:
        v = self.values(p, s, index)
        if self.guard and index > 0:
            s = s._replace(distortion=self.distortion_block(p, s))
        adc = self.adc_block(p, s, v)
        from_adc = damped_adc(s, adc.message, v)
        from_symbols = damped_symbols(p, s, self.symbol_block(p, s, v), v)
        if self.guard and p.given is not None:
            s = s._replace(model_error=distortion.model_error(s.model_error, adc, s.distortion))

        fit = self.linear_block(s.channel, from_adc, from_symbols, v)
        new = s._replace(
            to_adc=fit.to_adc,
            from_adc=from_adc,
            to_symbols=fit.to_symbols,
            from_symbols=from_symbols,
            surprise=adc.surprise,
            symbols=fit.symbols,
            signal=s.signal + v.output_step * (fit.signal - s.signal),
        )
        if p.given is None or index == self.layers - 1:
            return new
        return self.link_block(p, new, adc, fit, self.link_values(p, new, index))

    def result(self, p: Problem, s: State) -> Result:
        learned = s.distortion if self.guard else None
        result = Result(s.signal, s.symbols, s.from_adc, None, s.link, learned)
        if p.given is None:
            return result
        undecided = symbols.before_hearing(s.symbols, p.constellation, p.prior)
        undecided = _on_data(p, distortion.from_points(undecided, s.distortion))
        by_linear = linear.detected(s.channel, s.from_adc, undecided)
        seen, first = (distortion.to_points(m, s.distortion) for m in (s.to_symbols, by_linear))
        return result._replace(to_symbols=seen, by_linear=first)

    def adc_block(self, p: Problem, s: State, v: Values) -> cells.Update:
        """What the ADC's cells say of the signal, from `s.to_adc`."""
        prior = Message(s.to_adc.mean, s.to_adc.variance * v.softness + s.model_error)
        on_slot = p.given is not None
        moments = cells.robust(self.cell_moments) if on_slot else self.cell_moments
        adc = cells.extrinsic(p.cells, prior, s.channel.noise_power, v.cell_gain, moments, on_slot)
        # Without the surprise, one overconfident layer makes a drop of high SNR diverge.
        variance = adc.message.variance * adc.surprise.clamp_min(1) / v.rho_signal
        return adc._replace(message=Message(adc.message.mean, variance))

    def symbol_block(self, p: Problem, s: State, v: Values) -> Message:
        """What the constellation says of the symbols [B, S, D, K], from `s.to_symbols`."""
        seen = Message(s.to_symbols.mean, s.to_symbols.variance * v.temperature)
        seen = distortion.to_points(seen, s.distortion)
        mean, variance = symbols.extrinsic(seen, self.symbol_moments(p, seen), v.symbol_gain)
        return distortion.from_points(Message(mean, variance / v.rho_symbol), s.distortion)

    def distortion_block(self, p: Problem, s: State) -> Tensor:
        """The guard's next δ, shaped like `s.distortion`."""
        # A wrong model surprises the cells, which widens their variance and would hide the misfit.
        widened = (s.surprise.mean(-1, keepdim=True) - distortion.USUAL_EXCESS).clamp_min(1)
        seen = Message(s.to_symbols.mean, s.to_symbols.variance / widened)
        belief = self.symbol_moments(p, distortion.to_points(seen, s.distortion))
        learned = distortion.learn(s.distortion, seen, belief, s.channel.data)
        return torch.maximum(learned, _least_distortion(p))

    def linear_block(
        self, channel: linear.Channel, from_adc: Message, from_symbols: Message, v: Values
    ) -> linear.Fit:
        """The posterior given both messages, and the new message to each side."""
        return linear.extrinsic(channel, from_adc, from_symbols, v.dual_gain)

    def link_block(
        self, p: Problem, s: State, adc: cells.Update, fit: linear.Fit, v: LinkValues
    ) -> State:
        """On a slot: a better channel, offset, phases and noise for the next layer."""
        given, link, c = p.given, s.link, s.channel
        assert given is not None
        assert link is not None
        turned, recentred = refinement.track_phases(
            given, link, c, fit, s.from_adc, s.from_symbols, v
        )
        if given.delays is not None:
            link = link._replace(phases=turned)
            link = refinement.refit_channel(given, link, c, fit, s.from_adc.variance, v)
        offset = dc.refined(link.dc, s.from_adc.mean - fit.signal, s.from_adc.variance)
        s = s._replace(signal=s.signal + (offset - link.dc))
        link = link._replace(phases=recentred, dc=offset)
        if not given.knows_noise:
            link = refinement.learn_noise(link, adc, v)
        if p.levels.shape[-1] == 2 and given.delays is not None:
            gain = refinement.level_gain(given, link, p.input_power, adc, v)
            link = link.scaled(gain, noise_too=not given.knows_noise)
            to_adc, from_adc = (message.scaled(gain) for message in (s.to_adc, s.from_adc))
            s = s._replace(to_adc=to_adc, from_adc=from_adc, signal=s.signal * gain.sqrt())
        fitted = refinement.per_slot(v.fitted_odds / (1 + v.fitted_odds))
        return s._replace(
            link=link, channel=link.model(given, v.error_gain)._replace(fitted=fitted)
        )

    def cell_moments(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The soft projection onto the cells, in units of the prior's deviation."""
        return cells.truncated_gaussian(low, high)

    def symbol_moments(self, p: Problem, seen: Message) -> Message:
        """The soft projection onto the constellation."""
        return symbols.posterior(seen, p.constellation, p.prior)


def damped_adc(s: State, new: Message, v: Values) -> Message:
    """The surer of the old and the new message counts more."""
    return damp(s.from_adc, new, v.signal_step * s.from_adc.variance / new.variance)


def damped_symbols(p: Problem, s: State, new: Message, v: Values) -> Message:
    """The surer one counts a little more."""
    new = _on_data(p, new)
    surer = (s.from_symbols.variance / new.variance).sqrt().sqrt()
    return damp(s.from_symbols, new, v.symbol_step * surer)


def _least_distortion(p: Problem) -> Tensor:
    return p.input_power.new_tensor([c.gaussian for c in p.constellation.each])


def _on_data(p: Problem, message: Message) -> Message:
    """Where a symbol has no data on a data subcarrier, x is known to be 0."""
    if p.given is None:
        return message
    data = p.channel.data
    return Message(message.mean * data, message.variance * data + 1e-7 * (1 - data))
