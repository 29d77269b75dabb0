"""The guard against a wrong model: how far each user's symbols stray from the constellation.

    x = √(1 - δ) a + e,    a from the constellation,    e ~ CN(0, δ)

At δ = 0 the constellation is trusted. From δ = 1 on the prior is Gaussian, which cannot mislead.
δ is learned in the loop from Stein's unbiased risk estimate, as in Guo and Davies, "Near Optimal
Compressed Sensing Without Priors: Parametric SURE Approximate Message Passing".
"""

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.cells import Update
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.phy.ofdm import power

USUAL_EXCESS = 0.2  # of the cells' surprise over 1, on a right model
# From the validation links of `benchmarks/mismatch.py`.
MARGIN = 0.2  # of |g|²
LEAST_DOUBT = 0.1  # of the linear estimate's error; at low SNR, δ would wander without it
LARGEST_UNIT = 0.2  # of a step


def to_points(seen: Message, distortion: Tensor) -> Message:
    """A message about x as one about a."""
    return Message(seen.mean, seen.variance + distortion).scaled(1 / _kept(distortion))


def from_points(message: Message, distortion: Tensor) -> Message:
    """A message about a as one about x."""
    mean, variance = message.scaled(_kept(distortion))
    return Message(mean, variance + distortion)


def learn(distortion: Tensor, seen: Message, belief: Message, data: Value) -> Tensor:
    """A step of δ, from the message `seen` = (r, v) about x and the posterior `belief` of a.

    The prior gives the estimate x̂, with the variance u. A Gaussian prior would give r / (1 + v),
    which is g less. Stein's lemma gives the slope of the squared error along g, without the truth:

        regret = mean(Re(g* (x̂ - r)) + u - v / (1 + v)).

    It is 0 on average where the prior is right, and positive where x̂ goes too far. δ moves by
    the part of it that exceeds `doubt`, which fades as δ outgrows v. The mean is over the
    subcarriers, and over the OFDM symbols too if they share their δ.
    """
    axes = (-3, -2) if distortion.shape[-3] == 1 else (-2,)
    (r, v), (a, spread) = seen, belief.scaled(_kept(distortion))
    trust = v / (v + distortion)
    x, u = r + trust * (a - r), trust * (distortion + trust * spread)
    gap, risk = x - r / (1 + v), v / (1 + v)

    weight = data / v + 1e-12
    weight = weight / weight.sum(axes, keepdim=True)
    terms = (gap.conj() * (x - r)).real + u - risk
    regret, size, risk, v = (
        (weight * q).sum(axes, keepdim=True) for q in (terms, power(gap), risk, v)
    )
    standard_error = ((weight * terms).square().sum(axes, keepdim=True) + 1e-30).sqrt()

    trust = v / (v + distortion)
    doubt = (standard_error + MARGIN * size + LEAST_DOUBT * risk) * trust**3
    curvature = torch.maximum(size - regret, 0.2 * size + 0.05 * risk * trust**2 + 1e-20)
    move = ((regret - doubt) / curvature).clamp_min(-1)
    return (distortion + move * (v + distortion).clamp_max(LARGEST_UNIT)).clamp(0, 1)


def model_error(old: Tensor, adc: Update, distortion: Tensor) -> Tensor:
    """The variance of what no symbols explain, such as an amplifier's power outside the band.

    Cells that take the model's word for it put each sample on an edge. Once some δ has shown that
    the model is wrong, this grows until they are no longer surprised. On the single symbol of an
    observation it would hide more misfit from δ than it cures.
    """
    excess = (adc.surprise - 1 - USUAL_EXCESS).clamp_max(4)
    new = (old + excess * 2 * adc.deviation.square()).clamp_min(0)
    return new * (distortion.amax(-1, keepdim=True) > 0)


def _kept(distortion: Tensor) -> Tensor:
    return torch.clamp_min(1 - distortion, 1e-3)
