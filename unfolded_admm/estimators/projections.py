"""Hard and soft projections onto the constellation and the ADC cells."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from unfolded_admm.estimators.compiling import stored
from unfolded_admm.estimators.gaussian import LARGEST_EXPONENT, decay, density_and_tail
from unfolded_admm.phy.constellations import Constellation

_TAIL = 5.0  # beyond this many deviations, a Gaussian's tail is continued by its asymptote
_NARROW = 0.5  # a cell narrower than this many deviations is treated by a series


def nearest_symbol(values: Tensor, constellation: Constellation) -> Tensor:
    """The nearest level to the real and to the imaginary part of [B, 2, K, D].

    A tie gives the midpoint, so the start x = 0 gives b = 0.
    """
    if constellation.real_levels == constellation.imag_levels:
        return _nearest_level(values, constellation.real_levels)
    real = _nearest_level(values[:, 0], constellation.real_levels)
    return torch.stack([real, _nearest_level(values[:, 1], constellation.imag_levels)], 1)


def _nearest_level(values: Tensor, levels: tuple[float, ...]) -> Tensor:
    steps = ((b - a) / 2 * (values - (a + b) / 2).sign() for a, b in pairwise(levels))
    return sum(steps, torch.zeros_like(values))


def soft_symbol(
    values: Tensor, temperature: Tensor, constellation: Constellation
) -> tuple[Tensor, Tensor]:
    """Mean [B, 2, K, D] and variance [B, K, D] of a symbol seen in CN(0, temperature) noise."""
    sharpness = stored(1 / temperature)[:, None]
    if constellation.name == "qpsk":
        odds = decay((math.sqrt(8) * sharpness * values.abs()).clamp_max(LARGEST_EXPONENT))
        size = math.sqrt(2) / (1 + odds) - math.sqrt(0.5)
        mean = stored(torch.where(values < 0, -size, size))
        return mean, (0.5 - mean * mean).sum(1).clamp_min(0)
    if constellation.real_levels == constellation.imag_levels and constellation.separable:
        points = values.new_tensor(constellation.real_levels)[:, None, None, None, None]
        logits = (2 * points * values - points * points) * sharpness
    else:
        pairs = [(point.real, point.imag) for point in constellation.points]
        points = values.new_tensor(pairs)[:, None, :, None, None]
        logits = (2 * points * values - points * points).sum(2, keepdim=True) * sharpness
    weights = decay((logits.detach().amax(0) - logits).clamp_max(LARGEST_EXPONENT))
    share = 1 / weights.sum(0)
    mean = (weights * points).sum(0) * share
    return mean, ((weights * (points - mean).square()).sum(0) * share).sum(1)


def truncated_gaussian(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of a standard Gaussian that is known to lie in [low, high]."""
    # Mirror the cell onto the positive side, where erfc keeps its precision.
    mirrored = low + high < 0
    near, width = torch.where(mirrored, -high, low), high - low
    within = near.clamp_max(_TAIL)
    a, b = within.clamp_min(-_TAIL), (within + width.clamp_min(_NARROW)).clamp_max(_TAIL + 3)
    (density_a, tail_a), (density_b, tail_b) = (
        density_and_tail(a),
        density_and_tail(b, positive=True),
    )
    scale = math.sqrt(2 / math.pi) / (tail_a - tail_b)
    mean = (density_a - density_b) * scale
    variance = 1 + (a * density_a - b * density_b) * scale - mean * mean
    mean = mean + (near - within)

    narrow, flat = width < _NARROW, width * width * (1 / 12)
    mean = torch.where(narrow, (near + 0.5 * width) * (1 - flat), mean)
    return torch.where(mirrored, -mean, mean), torch.where(narrow, flat, variance)


def soft_clip(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """0 clipped smoothly to [low, high], and the slope of that map."""
    softplus = torch.nn.functional.softplus
    return softplus(low, 2) - softplus(-high, 2), (2 * high).sigmoid() - (2 * low).sigmoid()
