"""The constellation: hard and soft projections onto it."""

import cmath
import math
from collections.abc import Callable
from functools import wraps
from itertools import pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.metrics import bits_of
from unfolded_admm.phy.constellations import NAMES, Constellation, PerUser
from unfolded_admm.phy.ofdm import power

_LEAST_LOGIT = -32.0  # below it, chances are denormal numbers, which are slow and change nothing

In = TypeVar("In")
Out = TypeVar("Out")


def _by_user(
    block: Callable[[In, Constellation], Out],
) -> Callable[[In, Constellation | PerUser], Out]:
    """Let a block on values [..., K] take a constellation for each user."""

    @wraps(block)
    def for_each(values: Any, constellation: Constellation | PerUser) -> Any:
        if isinstance(constellation, Constellation):
            return block(values, constellation)
        results: list[Any] = list(map(block, _users(values), constellation.each))
        if isinstance(results[0], Message):
            return Message(*(torch.cat(parts, -1) for parts in zip(*results, strict=True)))
        return torch.cat(results, -1)

    return for_each


def _users(values: Any) -> list[Any]:
    if isinstance(values, Tensor):
        return list(values.split(1, -1))
    mean, variance = torch.broadcast_tensors(*values)
    return list(map(Message, mean.split(1, -1), variance.split(1, -1)))


@_by_user
def nearest(values: Tensor, constellation: Constellation) -> Tensor:
    """The nearest level to each real and imaginary part: the b-update of Demir and Björnson.

    A tie gives the midpoint, so the start x = 0 gives b = 0. A user's points, which need not lie
    on a grid, are searched instead.
    """
    if constellation.gaussian:
        return values
    if constellation.name not in NAMES:
        return posterior(Message(values, torch.full_like(values.real, 1e-6)), constellation).mean

    def nearest_level(part: Tensor, levels: tuple[float, ...]) -> Tensor:
        steps = ((b - a) / 2 * (part - (a + b) / 2).sign() for a, b in pairwise(levels))
        return sum(steps, torch.zeros_like(part))

    return torch.complex(
        nearest_level(values.real, constellation.real_levels),
        nearest_level(values.imag, constellation.imag_levels),
    )


@_by_user
def posterior(seen: Message, constellation: Constellation) -> Message:
    """Mean and variance of a symbol, with P(a) ∝ exp(-|seen.mean - a|² / seen.variance)."""
    sharpness = 1 / seen.variance
    if constellation.gaussian:
        return Message(seen.mean / (1 + seen.variance), 1 / (1 + sharpness))
    if constellation.name == "qpsk":
        parts = torch.view_as_real(seen.mean * (math.sqrt(2) * sharpness)).tanh()
        mean = torch.view_as_complex(parts) * math.sqrt(0.5)
        return Message(mean, (1 - power(mean)).clamp_min(0))
    if constellation.separable:
        real, imag = (
            _posterior(part, sharpness, part.new_tensor(levels))
            for part, levels in (
                (seen.mean.real, constellation.real_levels),
                (seen.mean.imag, constellation.imag_levels),
            )
        )
        return Message(torch.complex(real.mean, imag.mean), real.variance + imag.variance)
    return _posterior(seen.mean, sharpness, constellation.tensor(seen.mean))


def extrinsic(seen: Message, belief: Message, gain: Value = 1.0) -> Message:
    """What the constellation alone says: the `belief` that `posterior` gave, divided by `seen`.

        1 / λ = 1 / belief.variance - 1 / seen.variance
        mean = belief.mean + λ (belief.mean - seen.mean) / seen.variance

    As in Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, "Expectation Propagation Detection for
    High-Order High-Dimensional MIMO Systems". Between two points λ would turn negative, so it is
    kept within 5 times the belief's variance and 4 times that of `seen`.
    """
    lam = belief.variance / (1 - belief.variance / seen.variance).clamp_min(0.2)
    lam = torch.minimum(lam, 4 * seen.variance)
    overshoot = gain * lam / seen.variance
    return Message(belief.mean + overshoot * (belief.mean - seen.mean), lam + 1e-7)


def llr(seen: Message, constellation: Constellation | PerUser) -> Tensor:
    """The LLRs [..., K, bits], in the order of TS 38.211. Bits that a user lacks are 0."""
    ratios = [_bit_llr(index)(seen, constellation) for index in range(constellation.bits)]
    return torch.stack(ratios, -1) if ratios else seen.mean.real[..., None][..., :0]


def _bit_llr(index: int) -> Callable[[Message, Constellation | PerUser], Tensor]:
    @_by_user
    def ratio(seen: Message, constellation: Constellation) -> Tensor:
        """log Σ P(a) over the points whose bit is 1, less the same for 0."""
        if index >= constellation.bits:
            return torch.zeros_like(seen.mean.real)
        values, points = seen.mean, constellation.standard_tensor(seen.mean)
        bits = bits_of(torch.arange(len(points), device=points.device), constellation.bits)
        if constellation.name == "qpsk" or constellation.name.endswith("qam"):
            # The other part sums alike on both sides, so one line of points is enough.
            line = ~bits[:, 1 - index % 2 :: 2].any(1)
            values, points = (torch.view_as_real(v)[..., index % 2] for v in (values, points))
            points, bits = points[line], bits[line]
        logits = -power(values - points.view(-1, *[1] * values.ndim)) / seen.variance
        return logits[bits[:, index]].logsumexp(0) - logits[~bits[:, index]].logsumexp(0)

    return ratio


@_by_user
def harmonic(seen: Message, constellation: Constellation) -> Tensor:
    """h, with log p(seen exp(-jθ)) ≈ constant + 2 Re(h exp(-j n θ)) for n = `symmetry`.

    This is the statistic of Viterbi and Viterbi's carrier recovery, weighted by the likelihood.
    """
    points = constellation.tensor(seen.mean).view(-1, *[1] * seen.mean.ndim)
    total = torch.zeros_like(seen.mean)
    if constellation.gaussian:
        return total
    for quarter in range(4):
        turned = seen.mean * cmath.exp(-0.5j * math.pi * quarter / constellation.symmetry)
        total = total + (-power(turned - points) / seen.variance).logsumexp(0) * 1j**quarter / 4
    return total


def _posterior(values: Tensor, sharpness: Tensor, points: Tensor) -> Message:
    points = points.view(-1, *[1] * values.ndim)
    logits = ((2 * values - points) * points.conj()).real * sharpness
    chance = (logits - logits.detach().amax(0)).clamp_min(_LEAST_LOGIT).exp()
    share = 1 / chance.sum(0)
    mean = (chance * points).sum(0) * share
    return Message(mean, (chance * power(points - mean)).sum(0) * share)
