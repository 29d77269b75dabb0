"""Gaussian messages between the blocks."""

from typing import NamedTuple

from torch import Tensor

UNKNOWN = 1e8  # the variance of a message that says nothing

Value = Tensor | float


class Message(NamedTuple):
    """CN(mean, variance). In ADMM's terms, the variance is the reciprocal of a penalty ρ."""

    mean: Tensor
    variance: Tensor

    def scaled(self, power_gain: Tensor) -> "Message":
        return Message(self.mean * power_gain.sqrt(), self.variance * power_gain)


def blend(old: Tensor, new: Tensor, share: Value) -> Tensor:
    """old + share · (new - old), for [B, S, M, N] and a share [B, S, 1, 1 or N]."""
    return old + share * (new - old)


def damp(old: Message, new: Message, odds: Value) -> Message:
    """(old + odds · new) / (1 + odds), for the means and for the variances."""
    rest = 1 / (1 + odds)
    variance = (old.variance + odds * new.variance) * rest
    return Message(blend(old.mean, new.mean, odds * rest), variance)


def damp_adc(old: Message, new: Message, odds: Value) -> Message:
    """`damp` for messages in time, with each one's weight also in proportion to its precision."""
    return damp(old, new, odds * old.variance / new.variance)


def damp_symbols(old: Message, new: Message, odds: Value, data: Value) -> Message:
    """The same for symbols [B, S, D, K], by the fourth root of the precision."""
    new = on_data(new, data)
    return damp(old, new, odds * (old.variance / new.variance).sqrt().sqrt())


def on_data(message: Message, data: Value) -> Message:
    """Where the mask `data` [S, D, 1 or K] is 0, a symbol is known to be 0."""
    if not isinstance(data, Tensor):
        return message
    return Message(message.mean * data, message.variance * data + 1e-7 * (1 - data))


def pooled(values: Tensor, like: Tensor) -> Tensor:
    """The mean of [..., M, N] over time, and over the antennas too if `like` is [..., 1, 1]."""
    return values.mean((-2, -1) if like.shape[-1] == 1 else -2, keepdim=True)
