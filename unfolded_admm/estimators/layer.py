"""One layer of expectation propagation between the likelihood, the linear step and the prior."""

from functools import partial

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import cells, linear
from unfolded_admm.estimators.blocks.amplifiers import Distortion
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.link.estimate import LinkValues
from unfolded_admm.estimators.parts.amplifiers import Amplifiers
from unfolded_admm.estimators.runtime import ops
from unfolded_admm.estimators.state import State, Values, first_state
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.phy.checks import check_flag


class MessagePassing(Unrolled):
    """A subclass gives `values`. Each block hands over to a part, and may be replaced too."""

    ROLES = ("likelihood", "prior", "link")

    def __init__(self, layers: int, guard: bool = True) -> None:
        super().__init__(layers)
        self.guard, self.amplifiers_in_use = guard, True

    def layer(self, p: Problem, s: State, index: int) -> State:
        prior, link, p = p.parts.prior, p.parts.link, p._replace(layer=index)
        v = self.values(p, s, index)
        states = p.parts.next_states(p, s, v, index)
        if self.amplifier_stage is not None:
            states = states._replace(amplifiers=self.amplifier_block(p._replace(states=states), s))
        p, s = p._replace(states=states), s._replace(layer=index, states=states)
        if self.guard and index > 0:
            s = s._replace(distortion=self.distortion_block(p, s))

        adc = self.adc_block(p, s, v)
        from_adc = p.ops.damp_adc(s.from_adc, adc.message, prior.signal_step(p, v))
        if index < link.serial_layers:
            # The prior hears this layer's likelihood, and so the link hears this layer's prior.
            step = partial(self.linear_block, s.channel._replace(for_link=False), from_adc)
            first = prior.around(p, lambda x: step(x, v), s.from_symbols)
            s = s._replace(to_symbols=first.to_symbols)

        message = self.symbol_block(p, s, v)
        from_symbols = p.ops.damp_symbols(s.from_symbols, message, v.symbol_step, p.channel.data)

        refines = index < link.refinements(self.layers) and not link.skips(p, index)
        channel = s.channel._replace(for_link=refines)
        fit = prior.around(p, lambda x: self.linear_block(channel, from_adc, x, v), from_symbols)
        new = s._replace(
            to_adc=fit.to_adc,
            from_adc=from_adc,
            to_symbols=fit.to_symbols,
            from_symbols=from_symbols,
            surprise=adc.surprise,
            model_error=link.model_error(s, adc) if self.guard else s.model_error,
            symbols=fit.symbols,
            signal=p.ops.blend(s.signal, fit.signal, v.output_step),
        )
        if not refines:
            return new
        return self.link_block(p, new, adc, fit, self.link_values(p, new, index))

    def adc_block(self, p: Problem, s: State, v: Values) -> cells.Update:
        """What the ADC's codes say of the signal, from `s.to_adc`."""
        return p.parts.likelihood.message(p, s, v, self.cell_moments)

    def symbol_block(self, p: Problem, s: State, v: Values) -> Message:
        """What the constellation says of the symbols [B, S, D, K], from `s.to_symbols`."""
        return p.parts.prior.message(p, s, v, self.symbol_moments)

    def distortion_block(self, p: Problem, s: State) -> Tensor:
        """The guard's next δ, shaped like `s.distortion`."""
        return p.parts.prior.next_distortion(p, s, self.symbol_moments)

    def amplifier_block(self, p: Problem, s: State) -> Distortion | None:
        """What the users' amplifiers add to their symbols, from `s.to_symbols`."""
        return self.amplifier_stage(p, s, self.symbol_moments)

    def linear_block(
        self, channel: linear.Channel, from_adc: Message, from_symbols: Message, v: Values
    ) -> linear.Fit:
        """The posterior given both messages, and the new message to each side."""
        linear_step = ops.table(self.compiled, from_adc.mean).linear_step
        return linear_step(channel, from_adc, from_symbols, v.dual_gain)

    def link_block(
        self, p: Problem, s: State, adc: cells.Update, fit: linear.Fit, v: LinkValues
    ) -> State:
        """On a slot: a better channel, CFO, phases and noise for the next layer."""
        return p.parts.link.refine(p, s, adc, fit, v)

    def cell_moments(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The soft projection onto a quantisation interval, in the prediction's deviations."""
        return ops.table(self.compiled, low).truncated_gaussian(low, high)

    def symbol_moments(self, p: Problem, seen: Message) -> Message:
        """The soft projection onto the constellation."""
        return p.parts.prior.posterior(p, seen)

    def values(self, p: Problem, s: State, index: int) -> Values:
        raise NotImplementedError

    def link_values(self, p: Problem, s: State, index: int) -> LinkValues:
        return LinkValues()

    def start(self, p: Problem) -> State:
        return first_state(p)

    def result(self, p: Problem, s: State) -> Result:
        learned = s.distortion if self.guard else None
        result = Result(s.signal, s.symbols, s.from_adc, None, s.link, learned)
        if p.given is None:  # an observation's estimate has no LLRs
            return result
        step = partial(p.ops.linear_step, s.channel._replace(for_link=False), s.from_adc)
        by_linear = p.parts.prior.around(p, step, p.parts.prior.undecided(p, s)).to_symbols
        last, first = (p.ops.to_points(m, s.distortion) for m in (s.to_symbols, by_linear))
        prediction = Message(s.to_adc.mean, s.to_adc.variance + s.channel.noise_power)
        result = result._replace(to_symbols=last, by_linear=first, prediction=prediction)
        result = result._replace(layer=p.codes.new_full((len(p.y),), s.layer))
        if (found := s.states.amplifiers) is not None:
            return result._replace(symbols=s.symbols - found.mean, amplifier_distortion=found.power)
        none = torch.zeros_like(s.distortion[:, 0, 0])
        return result._replace(amplifier_distortion=None if self.amplifier_stage is None else none)

    def _new_amplifiers(self) -> Amplifiers:
        return Amplifiers(self.layers, learned=False)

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
