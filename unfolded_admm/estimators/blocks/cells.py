"""The ADC: each output names the cell in which a part of the noisy input lay."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import softplus
from torch.special import log_ndtr

from unfolded_admm.estimators.blocks.messages import Message, Value, pooled

UNBOUNDED = 1e3  # stands for an outer cell's width; signals are of order 1
TAIL = 5.0  # beyond this many deviations, a Gaussian's tail is continued by its asymptote
NARROW = 0.5  # a cell narrower than this many deviations is treated by a series
OUTLIER = 4.0  # deviations; a cell further away has a probability below 1e-4
_FAR_TAIL = 40.0  # deviations
_LEAST_SHARE = 1e-12  # of a cell in the tail beyond it, so that an empty one has a logarithm

Moments = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Cells(NamedTuple):
    """low ≤ input < high, for the real and for the imaginary parts: complex [..., M, N]."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, numbers: Tensor, thresholds: Tensor) -> "Cells":
        """From the cell numbers [..., M, N, 2] and the thresholds [..., N or 1, Q-1]."""
        outer = thresholds[..., :1] - UNBOUNDED, thresholds[..., -1:] + UNBOUNDED
        edges = torch.cat([outer[0], thresholds, outer[1]], -1)
        return cls(_looked_up(edges, numbers), _looked_up(edges[..., 1:], numbers))

    @classmethod
    def of_rails(cls, numbers: Tensor, thresholds: Tensor) -> "Cells":
        """The same where I and Q have thresholds of their own, [..., N, 2, Q-1]."""
        outer = thresholds[..., :1] - UNBOUNDED, thresholds[..., -1:] + UNBOUNDED
        edges = torch.cat([outer[0], thresholds, outer[1]], -1)
        numbers = numbers + numbers.new_tensor([0, edges.shape[-1]])
        return cls(*(_looked_up(edges.flatten(-2)[..., up:], numbers) for up in (0, 1)))


def output_and_cells(numbers: Tensor, levels: Tensor, thresholds: Tensor) -> tuple[Tensor, Cells]:
    """From the cell numbers [B, S, M, N, 2], and the levels and thresholds [B, 1, N or 1, ...]."""
    return _looked_up(levels, numbers), Cells.of(numbers, thresholds)


def _looked_up(table: Tensor, numbers: Tensor) -> Tensor:
    # An antenna's samples stay side by side in memory, as the FFTs leave them.
    index = numbers.transpose(-3, -2).flatten(-2).long()
    parts = table.expand(*index.shape[:-1], -1).gather(-1, index)
    return view_as_complex(parts.unflatten(-1, (-1, 2))).mT


class Update(NamedTuple):
    """What the cells make of a prior."""

    message: Message
    surprise: Tensor  # the normalised innovation: the prior's squared move over the expected one
    deviation: Tensor  # d, of each part
    # Σ e + j Σ e² over an antenna's parts u, in deviations, with e = E[u²] - 1: for the noise.
    excess: Tensor | None


def clip(values: Tensor, cells: Cells) -> Tensor:
    """The nearest point of each cell: the t-update of Demir and Björnson."""
    return view_as_complex(view_as_real(values).clamp(*map(view_as_real, cells)))


def soft_clip(values: Tensor, cells: Cells, width: Tensor) -> Tensor:
    """v + width (softplus((low - v) / width) - softplus((v - high) / width)), for each part."""
    below, above = (view_as_real(gap / width) for gap in (cells.low - values, values - cells.high))
    return values + width * view_as_complex(softplus(below) - softplus(above))


def truncated_gaussian(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of a standard Gaussian that is known to lie in [low, high].

    mean = (φ(a) - φ(b)) / Z and variance = 1 + (a φ(a) - b φ(b)) / Z - mean², Z = Φ(b) - Φ(a).
    """
    # Mirror the cell onto the positive side, where erfc keeps its precision.
    side = torch.ones_like(low).copysign((low + high).detach())
    near, width = torch.maximum(low, -high), high - low
    within = near.clamp_max(TAIL)
    a, b = within.clamp_min(-TAIL), (within + width.clamp_min(NARROW)).clamp_max(TAIL + 3)
    scale = math.sqrt(2 / math.pi) / (torch.erfc(a * 0.5**0.5) - torch.erfc(b * 0.5**0.5))
    at_a, at_b = (-0.5 * a * a).exp() * scale, (-0.5 * b * b).exp() * scale
    mean = at_a - at_b
    variance = 1 + a * at_a - b * at_b - mean * mean
    mean = mean + (near - within)

    narrow, flat = width < NARROW, width * width * (1 / 12)
    mean = torch.where(narrow, (near + 0.5 * width) * (1 - flat), mean)
    return side * mean, torch.where(narrow, flat, variance)


def log_interval(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) - Φ(low)), mirrored onto the negative side, where log Φ keeps its precision."""
    near, far = torch.minimum(high, -low), torch.minimum(low, -high)
    # The gradient of log Φ overflows far out. So an interval out there moves in, and its density's
    # fall is added; and a far edge that adds nothing moves in too.
    within = near.clamp_min(-_FAR_TAIL)
    far = torch.maximum(far + within - near, within.clamp_max(0) - 2 * TAIL)
    upper, lower = log_ndtr(within), log_ndtr(far)
    share = -torch.expm1((lower - upper).clamp_max(-_LEAST_SHARE))
    return upper + share.log() - (near - within) * (near + within) / 2


def log_probability(cells: Cells, prediction: Message) -> Tensor:
    """That a sample of CN(prediction) lies in its two cells, [..., M, N]."""
    deviation = (0.5 * prediction.variance).sqrt()
    low, high = (view_as_real((edge - prediction.mean) / deviation) for edge in cells)
    return log_interval(low, high).sum(-1)


def softplus_moments(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """In place of `truncated_gaussian`: 0 clipped smoothly, and the slope of that map."""
    return softplus(low, 2) - softplus(-high, 2), (2 * high).sigmoid() - (2 * low).sigmoid()


def extrinsic(
    cells: Cells,
    prior: Message,
    noise_power: Tensor,
    gain: Value = 1.0,
    moments: Moments = truncated_gaussian,
    with_excess: bool = False,
    bound: float = math.inf,
) -> Update:
    """What the cells alone say of the clean signal z ~ CN(p, v), seen in noise of power σ².

    With d² = (v + σ²) / 2, each part of (z + noise - p) / d is a standard Gaussian truncated to
    its cell, with mean μ and average variance α. Dividing the posterior by the prior leaves

        mean = p + d μ / (1 - α),    variance = (σ² + α v) / (1 - α).

    This is the output step of He, Wen and Jin, "Generalized Expectation Consistent Signal
    Recovery for Nonlinear Measurements". Means are [B, S, M, N], and variances [B, S, 1, 1 or N].
    `bound` is Huber's on μ, so that an overloaded sample cannot rule the estimate.
    """
    deviation = ((prior.variance + noise_power) / 2).sqrt()
    unit = 1 / deviation
    move, spread = moments(*(view_as_real((edge - prior.mean) * unit) for edge in cells))
    move = move.clamp(-bound, bound) if bound < math.inf else move
    alpha = _pooled_parts(spread, deviation).clamp(0, 1 - 1e-4)
    mean = prior.mean + view_as_complex(move) * (gain * deviation / (1 - alpha))
    variance = (noise_power + prior.variance * alpha) / (1 - alpha)
    surprise = _pooled_parts(move * move, deviation) / (1 - alpha)
    excess = None
    if with_excess:
        over = move * move + spread - 1
        sums = (_pooled_parts(v, deviation) * (2 * over.shape[-3]) for v in (over, over * over))
        excess = torch.complex(*sums)
    return Update(Message(mean, variance), surprise, deviation, excess)


def assumed_variance(variance: Tensor, factor: Value, model_error: Tensor) -> Tensor:
    return variance * factor + model_error


def stated_variance(variance: Tensor, innovation: Tensor, rho: Value) -> Tensor:
    """Of the cells' message. If they disagree with the prior by more than its variance allows, it
    grows by that ratio. Otherwise one overconfident layer makes a drop of high SNR diverge."""
    return variance * innovation.clamp_min(1) / rho


def _pooled_parts(parts: Tensor, like: Tensor) -> Tensor:
    both = pooled(view_as_complex(parts), like)
    return (both.real + both.imag) / 2
