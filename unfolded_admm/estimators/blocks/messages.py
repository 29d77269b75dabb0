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


def damp(old: Message, new: Message, odds: Value) -> Message:
    """(old + odds · new) / (1 + odds), for the means and for the variances."""
    rest = 1 / (1 + odds)
    return Message(
        old.mean + odds * rest * (new.mean - old.mean), (old.variance + odds * new.variance) * rest
    )


def pooled(values: Tensor, like: Tensor) -> Tensor:
    """The mean of [..., M, N] over time, and over the antennas too if `like` is [..., 1, 1]."""
    return values.mean((-2, -1) if like.shape[-1] == 1 else -2, keepdim=True)
