"""One layer of expectation propagation between the ADC, the linear model and the constellation."""

import math
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import cells, distortion, linear, symbols
from unfolded_admm.estimators.blocks.messages import UNKNOWN, Message, Value, on_data, pooled
from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.learning.values import Weights
from unfolded_admm.estimators.link.estimate import LinkEstimate, LinkValues, per_slot
from unfolded_admm.estimators.runtime import ops
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.phy.checks import check_flag

_SERIAL_LAYERS = 3  # in later ones, the linear step before the symbols gains next to nothing
# A wrong DFT-spread symbol spoils a few samples and not all alike, which one variance cannot tell
# the cells. Their message is damped more by this factor, chosen on simulated validation draws.
_SPREAD_STEP = 0.1


class State(NamedTuple):
    """The ADC's messages are in time, [B, S, M, N] with variances [B, S, 1, 1 or N].

    The constellation's are [B, S, D, K], with a variance for each symbol.
    """

    channel: linear.Channel
    to_adc: Message
    from_adc: Message
    to_symbols: Message
    from_symbols: Message
    surprise: Tensor  # the cells' normalised innovation; see `cells.Update`
    distortion: Tensor  # δ, [B, S, 1, K]; a slot has one for all its symbols
    model_error: Tensor  # on a slot, a variance like that of `to_adc`; see `distortion.model_error`
    symbols: Tensor
    signal: Tensor  # the estimate so far, in time
    link: LinkEstimate | None  # for a slot
    conditions: Tensor | None = None  # what learned values depend on and no layer changes
    weights: tuple[Weights, ...] = ()  # those that make them, in the form that layers take
    layer: int = 0  # in `link_block`, the index of the layer that it ends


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

    def values(self, p: Problem, s: State, index: int) -> Values:
        raise NotImplementedError

    def link_values(self, p: Problem, s: State, index: int) -> LinkValues:
        return LinkValues()

    def start(self, p: Problem) -> State:
        pilots = p.channel.to_time(p.channel.pilots).expand_as(p.y)
        # An observation's antennas share their noise power, and so share their variances.
        power = p.channel.data_power() if p.data_power is None else p.data_power
        power = pooled(power, p.channel.noise_power).expand(*pilots.shape[:-2], 1, -1)
        x = p.no_symbols()
        shape = len(x), x.shape[1] if p.given is None else 1, 1, x.shape[-1]
        return State(
            channel=p.channel,
            to_adc=Message(pilots, power),
            from_adc=Message(pilots, torch.full_like(power, UNKNOWN)),
            to_symbols=Message(x, torch.full_like(x.real, UNKNOWN)),
            from_symbols=on_data(Message(x, torch.ones_like(x.real)), p.channel.data),
            surprise=torch.ones_like(power),
            distortion=power.new_zeros(shape) + _least_distortion(p),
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
        odds = v.signal_step * _SPREAD_STEP if p.spreading.blocks else v.signal_step
        from_adc = p.ops.damp_adc(s.from_adc, adc.message, odds)
        if p.tracker is not None and p.tracker.follows_the_cell and index < _SERIAL_LAYERS:
            # The symbols hear this layer's cells, and so the channel hears this layer's symbols.
            channel = s.channel._replace(for_link=False)
            first = self._linear_step(p, channel, from_adc, s.from_symbols, v)
            s = s._replace(to_symbols=first.to_symbols)
        message = self.symbol_block(p, s, v)
        from_symbols = p.ops.damp_symbols(s.from_symbols, message, v.symbol_step, p.channel.data)
        if self.guard and p.given is not None:
            s = s._replace(model_error=distortion.model_error(s.model_error, adc, s.distortion))

        fit = self._linear_step(p, s.channel, from_adc, from_symbols, v)
        new = s._replace(
            to_adc=fit.to_adc,
            from_adc=from_adc,
            to_symbols=fit.to_symbols,
            from_symbols=from_symbols,
            surprise=adc.surprise,
            symbols=fit.symbols,
            signal=p.ops.blend(s.signal, fit.signal, v.output_step),
            layer=index,
        )
        if p.given is None or index == self.layers - 1:
            return new
        return self.link_block(p, new, adc, fit, self.link_values(p, new, index))

    def result(self, p: Problem, s: State) -> Result:
        learned = s.distortion if self.guard else None
        result = Result(s.signal, s.symbols, s.from_adc, None, s.link, learned)
        if p.given is None:
            return result
        undecided = symbols.prior_moments(s.symbols, p.constellation, p.prior)
        undecided = on_data(distortion.from_points(undecided, s.distortion), p.channel.data)
        step = partial(p.ops.linear_step, s.channel._replace(for_link=False), s.from_adc)
        by_linear = p.spreading.around(step, undecided).to_symbols
        last, first = (p.ops.to_points(m, s.distortion) for m in (s.to_symbols, by_linear))
        return result._replace(to_symbols=last, by_linear=first)

    def adc_block(self, p: Problem, s: State, v: Values) -> cells.Update:
        """What the ADC's cells say of the signal, from `s.to_adc`."""
        variance = p.ops.assumed_variance(s.to_adc.variance, v.softness, s.model_error)
        prior, on_slot = Message(s.to_adc.mean, variance), p.given is not None
        noise, bound = s.channel.noise_power, cells.OUTLIER if on_slot else math.inf
        adc = p.ops.adc(p.cells, prior, noise, v.cell_gain, self.cell_moments, on_slot, bound)
        variance = p.ops.stated_variance(adc.message.variance, adc.surprise, v.rho_signal)
        return adc._replace(message=Message(adc.message.mean, variance))

    def symbol_block(self, p: Problem, s: State, v: Values) -> Message:
        """What the constellation says of the symbols [B, S, D, K], from `s.to_symbols`."""
        message = p.ops.to_points(s.to_symbols, s.distortion, v.temperature)
        belief = p.spreading.pooled(self.symbol_moments(p, message))
        return p.ops.symbol_message(message, belief, v.symbol_gain, v.rho_symbol, s.distortion)

    def distortion_block(self, p: Problem, s: State) -> Tensor:
        """The guard's next δ, shaped like `s.distortion`."""
        factor, least = p.ops.narrowing(s.surprise), _least_distortion(p)
        belief = self.symbol_moments(p, p.ops.to_points(s.to_symbols, s.distortion, factor))
        margins = self.channel_estimator.margins or distortion.MARGINS
        return p.ops.learn_distortion(
            s.distortion, s.to_symbols, belief, s.channel.data, factor, least, margins
        )

    def linear_block(
        self, channel: linear.Channel, from_adc: Message, from_symbols: Message, v: Values
    ) -> linear.Fit:
        """The posterior given both messages, and the new message to each side."""
        return ops.choose(self.compiled, from_adc.mean).linear_step(
            channel, from_adc, from_symbols, v.dual_gain
        )

    def link_block(
        self, p: Problem, s: State, adc: cells.Update, fit: linear.Fit, v: LinkValues
    ) -> State:
        """On a slot: a better channel, CFO, phases and noise for the next layer."""
        assert p.given is not None
        assert p.tracker is not None
        assert s.link is not None
        messages, one_bit = (s.from_adc, s.from_symbols), p.levels.shape[-1] == 2
        link, gain = p.tracker.refine(s.link, s.channel, adc, messages, fit, v, s.layer, one_bit)
        signal = s.signal - s.link.dc
        if gain is not None:
            s = s._replace(to_adc=s.to_adc.scaled(gain), from_adc=s.from_adc.scaled(gain))
            signal = signal * gain.sqrt()
        fitted = per_slot(v.fitted_odds / (1 + v.fitted_odds))
        channel = link.model(p.given, v.error_gain)._replace(fitted=fitted)
        return s._replace(link=link, channel=channel, signal=signal + link.dc)

    def cell_moments(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The soft projection onto the cells, in units of the prior's deviation."""
        return ops.choose(self.compiled, low).truncated_gaussian(low, high)

    def symbol_moments(self, p: Problem, seen: Message) -> Message:
        """The soft projection onto the constellation."""
        return p.ops.symbol_posterior(seen, p.constellation, p.prior)

    def _linear_step(
        self, p: Problem, channel: linear.Channel, from_adc: Message, prior: Message, v: Values
    ) -> linear.Fit:
        return p.spreading.around(lambda x: self.linear_block(channel, from_adc, x, v), prior)


def _least_distortion(p: Problem) -> Value:
    """1 for a Gaussian user."""
    each = [float(c.gaussian) for c in p.constellation.each]
    return each[0] if len(each) == 1 else p.input_power.new_tensor(each)
