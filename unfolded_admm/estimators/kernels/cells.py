"""The kernels of `blocks/cells.py`. Real and imaginary parts are alike here: rows are 2 M long."""

import math
from typing import Annotated, Any

import numpy as np
from numba import types
from numpy import ndarray as Array
from scipy.special import erfcx
from torch import Tensor

from unfolded_admm.estimators.blocks import cells as reference
from unfolded_admm.estimators.blocks.cells import NARROW, TAIL, UNBOUNDED, Cells, Moments, Update
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.elementary import exp, log, two_to
from unfolded_admm.estimators.kernels.simd.grids import (
    NUMBERS,
    Grid,
    Numbers,
    Pairs,
    Parts,
    fit,
    once,
)
from unfolded_admm.estimators.kernels.simd.jit import inlined, kernel
from unfolded_admm.estimators.kernels.simd.lanes import (
    WIDTH,
    anywhere,
    full,
    maximum,
    minimum,
    total,
    where,
)

CellNumbers = Annotated[Any, Grid(types.int32, 5, NUMBERS)]


def _rational(x: Array, y: Array, weight: Array, above: int, below: int) -> tuple[float, ...]:
    """y ≈ P(x) / Q(x) with Q(0) = 1, by the iteration of Sanathanan and Koerner."""
    system = np.c_[np.vander(x, above + 1), -y[:, None] * np.vander(x, below + 1)[:, :-1]]
    denominator = np.ones_like(x)
    for _ in range(8):
        rows = weight / denominator
        found = np.linalg.lstsq(system * rows[:, None], y * rows)[0]
        denominator = np.polyval(np.r_[found[above + 1 :], 1], x)
    return tuple(found.tolist())


def _mills_ratio(x: Array) -> Array:
    return erfcx(x / math.sqrt(2)) * math.sqrt(math.pi / 2)


# φ / Q is the square of a rational function on the near edge's range, and Q / φ is one on the far
# edge's, each to 5e-5.
_A, _B = np.linspace(-TAIL, TAIL, 400), np.linspace(0, TAIL + 3, 400)
_ROOT = _mills_ratio(_A) ** -0.5
_H = _rational(_A, _ROOT, _ROOT / (_ROOT**2 + 0.02), 5, 4)
_R = _rational(_B, _mills_ratio(_B), 1 / _mills_ratio(_B), 2, 3)


@inlined
def _truncated(low: Any, high: Any) -> Any:
    """With Z / φ(a) = Q(a) / φ(a) - fall · Q(b) / φ(b), and fall = φ(b) / φ(a)."""
    near, width = maximum(low, -high), high - low
    within = minimum(near, TAIL)
    a, b = maximum(within, -TAIL), minimum(within + maximum(width, NARROW), TAIL + 3)
    fall = two_to((a - b) * (a + b) * (0.5 / math.log(2)))
    p_a = ((((_H[0] * a + _H[1]) * a + _H[2]) * a + _H[3]) * a + _H[4]) * a + _H[5]
    q_a = (((_H[6] * a + _H[7]) * a + _H[8]) * a + _H[9]) * a + 1
    p_b, q_b = (_R[0] * b + _R[1]) * b + _R[2], ((_R[3] * b + _R[4]) * b + _R[5]) * b + 1
    at_a = p_a * p_a * q_b / (q_a * q_a * q_b - fall * (p_a * p_a * p_b))
    mean = at_a * (1 - fall)
    variance = 1 + at_a * (a - b * fall) - mean * mean
    mean += near - within
    if anywhere(width < NARROW):
        narrow, flat = width < NARROW, width * width * (1 / 12)
        mean = where(narrow, (near + 0.5 * width) * (1 - flat), mean)
        variance = where(narrow, flat, variance)
    return where(low < near, -mean, mean), variance


@kernel
def truncated_gaussian(low: Pairs, high: Pairs) -> tuple:
    fit(low.shape, (low, high))
    mean, variance = grids.new_pairs(low.shape), grids.new_pairs(low.shape)
    for b, s, n in grids.rows(low):
        for m in range(0, 2 * low.shape[2], WIDTH):
            mean[b, s, m, n], variance[b, s, m, n] = _truncated(low[b, s, m, n], high[b, s, m, n])
    return mean, variance


@kernel
def _clip(values: Parts, lows: Parts, highs: Parts, widths: Numbers) -> Parts:
    fit(values.shape, (values, lows, highs, widths))
    out = grids.new_parts(values.shape)
    for b, s, n in grids.rows(out):
        width = widths[b, s, 0, n]
        for m in range(0, 2 * out.shape[2], WIDTH):
            value, low, high = values[b, s, m, n], lows[b, s, m, n], highs[b, s, m, n]
            clipped = minimum(maximum(value, low), high)
            if width > 0:
                below = exp(maximum(abs(low - value) * (-1 / width), -30))
                above = exp(maximum(abs(value - high) * (-1 / width), -30))
                clipped += width * log((1 + below) / (1 + above))
            out[b, s, m, n] = clipped
    return out


def clip(values: Tensor, cells: Cells) -> Tensor:
    return _clip(values, *cells, 0.0)


def soft_clip(values: Tensor, cells: Cells, width: Tensor) -> Tensor:
    return _clip(values, *cells, width)


@kernel
def _standardise(low: Parts, high: Parts, prior: Parts, v: Numbers, noise: Numbers) -> tuple:
    fit(low.shape, (low, high, prior, v, noise))
    below, above = grids.new_pairs(low.shape), grids.new_pairs(low.shape)
    for b, s, n in grids.rows(low):
        unit = math.sqrt(2 / (v[b, s, 0, n] + noise[b, s, 0, n]))
        for m in range(0, 2 * low.shape[2], WIDTH):
            at = b, s, m, n
            below[at], above[at] = (low[at] - prior[at]) * unit, (high[at] - prior[at]) * unit
    return below, above


@kernel
def _divide_by_prior(
    move: Pairs,
    spread: Pairs,
    prior: Parts,
    v: Numbers,
    noise: Numbers,
    gain: Numbers,
    bound: float,
) -> tuple:
    fit(move.shape, (move, spread, prior, v, noise, gain))
    shape, length = (*move.shape[:2], 1, max(v.shape[3], noise.shape[3])), 2 * move.shape[2]
    mean, excess, sharing = (
        grids.new_parts(move.shape),
        grids.new_phasors(shape),
        move.shape[3] // shape[3],
    )
    variance, innovation, deviation = (
        grids.new_numbers(shape),
        grids.new_numbers(shape),
        grids.new_numbers(shape),
    )
    for b, s, g in grids.rows(variance):
        alphas = squares = excesses = full(0.0, move)
        for n in range(g * sharing, (g + 1) * sharing):
            for m in range(0, length, WIDTH):
                square = minimum(move[b, s, m, n] * move[b, s, m, n], bound * bound)
                over = square + spread[b, s, m, n] - 1
                alphas += once(spread[b, s, m, n], m, length)
                squares += once(square, m, length)
                excesses += once(over * over, m, length)
        at, count = (b, s, 0, g), length * sharing
        alpha = min(max(total(alphas) / count, 0.0), 1 - 1e-4)
        excess[at] = complex(total(squares + alphas) - count, total(excesses))
        variance[at] = (noise[at] + v[at] * alpha) / (1 - alpha)
        innovation[at] = total(squares) / count / (1 - alpha)
        deviation[at] = math.sqrt((v[at] + noise[at]) / 2)
        for n in range(g * sharing, (g + 1) * sharing):
            reach = gain[b, s, 0, n] * deviation[at] / (1 - alpha)
            for m in range(0, length, WIDTH):
                bounded = minimum(maximum(move[b, s, m, n], -bound), bound)
                mean[b, s, m, n] = prior[b, s, m, n] + reach * bounded
    return mean, variance, innovation, deviation, excess


def extrinsic(
    cells: Cells,
    prior: Message,
    noise_power: Tensor,
    gain: Value = 1.0,
    moments: Moments = reference.truncated_gaussian,
    with_excess: bool = False,
    bound: float = math.inf,
) -> Update:
    found = moments(*_standardise(*cells, *prior, noise_power))
    mean, variance, innovation, d, excess = _divide_by_prior(
        *found, *prior, noise_power, gain, bound
    )
    return Update(Message(mean, variance), innovation, d, excess if with_excess else None)


@kernel
def assumed_variance(variance: Numbers, factor: Numbers, model_error: Numbers) -> Numbers:
    fit(variance.shape, (variance, factor, model_error))
    out = grids.new_numbers(variance.shape)
    for at in np.ndindex(out.shape):
        out[at] = variance[at] * factor[at] + model_error[at]
    return out


@kernel
def stated_variance(variance: Numbers, innovation: Numbers, rho: Numbers) -> Numbers:
    fit(variance.shape, (variance, innovation, rho))
    out = grids.new_numbers(variance.shape)
    for at in np.ndindex(out.shape):
        out[at] = variance[at] * max(innovation[at], 1.0) / rho[at]
    return out


@kernel
def _look_up(cells: CellNumbers, levels: Numbers, thresholds: Numbers) -> tuple:
    shape, count = cells.shape[:4], levels.shape[3]
    y, low, high = grids.new_parts(shape), grids.new_parts(shape), grids.new_parts(shape)
    edges = grids.new_numbers((1, 1, 1, count + 1))
    for b, s, n in grids.rows(y):
        for q in range(count + 1):
            outer = UNBOUNDED * ((q == count) - (q == 0))
            edges[0, 0, 0, q] = thresholds[b, 0, n, min(max(q - 1, 0), count - 2)] + outer
        for m in range(shape[2]):
            at, i, q = (b, s, m, n), cells[b, s, m, n, 0], cells[b, s, m, n, 1]
            grids.numbers(y)[at] = complex(levels[b, 0, n, i], levels[b, 0, n, q])
            grids.numbers(low)[at] = complex(edges[0, 0, 0, i], edges[0, 0, 0, q])
            grids.numbers(high)[at] = complex(edges[0, 0, 0, i + 1], edges[0, 0, 0, q + 1])
    grids.free(edges)
    return y, low, high


def output_and_cells(numbers: Tensor, levels: Tensor, thresholds: Tensor) -> tuple[Tensor, Cells]:
    y, low, high = _look_up(numbers, levels, thresholds)
    return y, Cells(low, high)
