"""What one layer of message passing hands to the next, and the values that steer it."""

from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import linear
from unfolded_admm.estimators.blocks.messages import UNKNOWN, Message, on_data, pooled
from unfolded_admm.estimators.inputs.problem import Problem, States
from unfolded_admm.estimators.learning.values import Weights
from unfolded_admm.estimators.link.estimate import LinkEstimate


class State(NamedTuple):
    """The ADC's messages are in time, [B, S, M, N] with variances [B, S, 1, 1 or N].

    The constellation's are [B, S, D, K], with a variance for each symbol.
    """

    channel: linear.Channel
    to_adc: Message
    from_adc: Message
    to_symbols: Message
    from_symbols: Message
    surprise: Tensor  # the ADC's normalised innovation; see `cells.Update`
    distortion: Tensor  # δ, [B, S, 1, K]; a slot has one for all its symbols
    model_error: Tensor  # on a slot, a variance like that of `to_adc`; see `distortion.model_error`
    symbols: Tensor
    signal: Tensor  # the estimate so far, in time
    link: LinkEstimate | None  # for a slot
    conditions: Tensor | None = None  # what learned values depend on and no layer changes
    weights: tuple[Weights, ...] = ()  # those that make them, in the form that layers take
    layer: int = 0  # the index of the layer that is running, or that has just ended
    states: States = States()  # what each part keeps for itself


class Values(SimpleNamespace):
    """A layer's values by name: numbers, or tensors [B, S, 1, 1 or K]. Those here are exact EP."""

    softness = 1.0  # factor on the variance that the likelihood assumes
    cell_gain = 1.0  # factor on the likelihood's move
    rho_signal = 1.0  # factor on the precision of the likelihood's message
    dual_gain = 1.0  # factor on the Onsager term of the message to the likelihood
    output_step = 1.0  # this layer's share in the output
    temperature = 1.0  # factor on the variance that the prior assumes
    symbol_gain = 1.0  # factor on the Onsager term of the prior's message
    rho_symbol = 1.0  # factor on its precision
    signal_step = symbol_step = 1e6  # the weight of a new message over that of the old


def first_state(p: Problem) -> State:
    """Before the first layer, only the pilots and the data's power are known."""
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
        distortion=power.new_zeros(shape) + p.least_distortion(),
        model_error=torch.zeros_like(power),
        symbols=x,
        signal=pilots,
        link=p.link,
    )
