"""The constellation: hard and soft projections onto it."""

import cmath
import math
from itertools import pairwise

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.metrics import bits_of
from unfolded_admm.phy.constellations import Constellation
from unfolded_admm.phy.ofdm import power

_LEAST_LOGIT = -32.0  # below it, chances are denormal numbers, which are slow and change nothing


def nearest(values: Tensor, constellation: Constellation) -> Tensor:
    """The nearest level to each real and imaginary part: the b-update of Demir and Björnson.

    A tie gives the midpoint, so the start x = 0 gives b = 0.
    """

    def nearest_level(part: Tensor, levels: tuple[float, ...]) -> Tensor:
        steps = ((b - a) / 2 * (part - (a + b) / 2).sign() for a, b in pairwise(levels))
        return sum(steps, torch.zeros_like(part))

    return torch.complex(
        nearest_level(values.real, constellation.real_levels),
        nearest_level(values.imag, constellation.imag_levels),
    )


def posterior(seen: Message, constellation: Constellation) -> Message:
    """Mean and variance of a symbol, with P(a) ∝ exp(-|seen.mean - a|² / seen.variance)."""
    sharpness = 1 / seen.variance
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


def llr(seen: Message, constellation: Constellation) -> Tensor:
    """log Σ P(a) over the points whose bit is 1, less the same for 0: [..., bits] of TS 38.211."""
    points, count = constellation.standard_tensor(seen.mean), constellation.bits
    bits = bits_of(torch.arange(len(points), device=points.device), count)
    ratios = []
    for index, bit in enumerate(bits.mT):
        values, candidates = seen.mean, points
        if constellation.separable and count > 1:
            # The other part sums alike on both sides, so one line of points is enough.
            line = ~bits[:, 1 - index % 2 :: 2].any(1)
            values, candidates = (torch.view_as_real(v)[..., index % 2] for v in (values, points))
            candidates, bit = candidates[line], bit[line]
        logits = -power(values - candidates.view(-1, *[1] * values.ndim)) / seen.variance
        ratios.append(logits[bit].logsumexp(0) - logits[~bit].logsumexp(0))
    return torch.stack(ratios, -1)


def harmonic(seen: Message, constellation: Constellation) -> Tensor:
    """h, with log p(seen exp(-jθ)) ≈ constant + 2 Re(h exp(-j n θ)) for n = `symmetry`.

    This is the statistic of Viterbi and Viterbi's carrier recovery, weighted by the likelihood.
    """
    points = constellation.tensor(seen.mean).view(-1, *[1] * seen.mean.ndim)
    total = torch.zeros_like(seen.mean)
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
