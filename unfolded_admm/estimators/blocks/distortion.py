"""Model-mismatch compensation, or the guard: each user's squared EVM δ, its `distortion`.

    x = √(1 - δ) a + e,    a from the constellation,    e ~ CN(0, δ)

At δ = 0 the constellation is trusted. From δ = 1 on the prior is Gaussian, which cannot mislead.
δ is learned in the loop from Stein's unbiased risk estimate, as in Guo and Davies, "Near Optimal
Compressed Sensing Without Priors: Parametric SURE Approximate Message Passing".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import symbols
from unfolded_admm.estimators.blocks.cells import Update
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.phy.ofdm import power

USUAL_EXCESS = 0.2  # of the normalised innovation over 1, on a right model
LARGEST_UNIT = 0.2  # of a step


class Margins(NamedTuple):
    """Of the test in `learn`, from the validation links of `benchmarks/mismatch.py`."""

    of_gap: float = 0.1  # times |g|²
    of_risk: float = 0.05  # times the linear estimate's error; at low SNR, δ would wander without
    outliers: float = 0.6  # times |g|², in each subcarrier's weight


MARGINS = Margins()


def narrowing(innovation: Tensor) -> Tensor:
    """A wrong model raises the cells' normalised innovation, which widens the variances and would
    hide the misfit. This factor [B, S, 1, 1] undoes that."""
    return 1 / (innovation.mean(-1, keepdim=True) - USUAL_EXCESS).clamp_min(1)


def to_points(message: Message, distortion: Tensor, factor: Value = 1.0) -> Message:
    """A message about x [B, S, D, K], with a `factor` on its variance, as one about a."""
    variance = message.variance * factor + distortion
    return Message(message.mean, variance).scaled(1 / _kept(distortion))


def from_points(message: Message, distortion: Tensor) -> Message:
    """A message about a as one about x."""
    mean, variance = message.scaled(_kept(distortion))
    return Message(mean, variance + distortion)


def symbol_message(
    message: Message, belief: Message, gain: Value, rho: Value, distortion: Tensor
) -> Message:
    """`symbols.extrinsic` of a, with the factor `rho` on its precision, as a message about x."""
    mean, variance = symbols.extrinsic(message, belief, gain)
    return from_points(Message(mean, variance / rho), distortion)


def learn(
    distortion: Tensor,
    message: Message,
    belief: Message,
    data: Value,
    factor: Value = 1.0,
    least: Value = 0.0,
    margins: Margins = MARGINS,
) -> Tensor:
    """A step of δ, from the extrinsic `message` = (r, v) about x and the posterior `belief` of a.

    The prior gives the estimate x̂, with the variance u. A Gaussian prior would give r / (1 + v),
    which is g less. Stein's lemma gives the slope of the squared error along g, without the truth:

        regret = mean(Re(g* (x̂ - r)) + u - v / (1 + v)).

    It is 0 on average where the prior is right, and positive where x̂ goes too far. δ moves by
    the part of it that exceeds `threshold`, which fades as δ outgrows v. The mean is over the
    subcarriers, and over the OFDM symbols too if they share their δ, which is [B, 1 or S, 1, K].
    Subcarriers with a large g count less. A few wrong decisions give those on a right model too,
    while a wrong model shows on all.
    """
    axes = (-3, -2) if distortion.shape[-3] == 1 else (-2,)
    r, v, (a, spread) = message.mean, message.variance * factor, belief.scaled(_kept(distortion))
    reliance = v / (v + distortion)
    x, u = r + reliance * (a - r), reliance * (distortion + reliance * spread)
    gap, risk = x - r / (1 + v), v / (1 + v)

    weight = data / (v + margins.outliers * power(gap)) + 1e-12
    weight = weight / weight.sum(axes, keepdim=True)
    terms = (gap.conj() * (x - r)).real + u - risk
    regret, size, risk, v = (
        (weight * q).sum(axes, keepdim=True) for q in (terms, power(gap), risk, v)
    )
    standard_error = ((weight * terms).square().sum(axes, keepdim=True) + 1e-30).sqrt()

    reliance = v / (v + distortion)
    threshold = (standard_error + margins.of_gap * size + margins.of_risk * risk) * reliance**3
    curvature = torch.maximum(size - regret, 0.2 * size + 0.05 * risk * reliance**2 + 1e-20)
    move = ((regret - threshold) / curvature).clamp_min(-1)
    return (
        (distortion + move * (v + distortion).clamp_max(LARGEST_UNIT)).clamp_max(1).clamp_min(least)
    )


def model_error(old: Tensor, adc: Update, distortion: Tensor) -> Tensor:
    """The variance of what no symbols explain, such as an amplifier's power outside the band.

    Cells that take the model's word for it put each sample on an edge. Once some δ has shown that
    the model is wrong, this grows until the normalised innovation is back at 1. On the single
    symbol of an observation it would hide more misfit from δ than it cures.
    """
    excess = (adc.surprise - 1 - USUAL_EXCESS).clamp_max(4)
    new = (old + excess * 2 * adc.deviation.square()).clamp_min(0)
    return new * (distortion.amax(-1, keepdim=True) > 0)


def _kept(distortion: Tensor) -> Tensor:
    return torch.clamp_min(1 - distortion, 1e-3)
