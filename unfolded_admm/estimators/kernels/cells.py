"""The twins of `blocks/cells.py`. Real and imaginary parts are alike here: rows are 2 M long."""

import math
from typing import Any

import numpy as np
from scipy.special import erfcx
from torch import Tensor

from unfolded_admm.estimators.blocks.cells import NARROW, OUTLIER, TAIL, UNBOUNDED, Cells
from unfolded_admm.estimators.kernels.arrays import COMPLEX, REAL, Array, unpacked, zeros
from unfolded_admm.estimators.kernels.elementary import exp, log, two_to
from unfolded_admm.estimators.kernels.grids import numbers, parts, scratch
from unfolded_admm.estimators.kernels.jit import inlined, kernel
from unfolded_admm.estimators.kernels.lanes import (
    WIDTH,
    anywhere,
    first,
    full,
    maximum,
    minimum,
    total,
    where,
)
from unfolded_admm.estimators.kernels.values import CELL_GAIN, RHO_SIGNAL, SIGNAL_STEP, SOFTNESS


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
def truncated_gaussian(low: Any, high: Any) -> Any:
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


@inlined
def clip(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


@inlined
def soft_clip(value: Any, low: Any, high: Any, width: float) -> Any:
    below = exp(maximum(abs(low - value) * (-1 / width), -30))
    above = exp(maximum(abs(value - high) * (-1 / width), -30))
    return clip(value, low, high) + width * log((1 + below) / (1 + above))


@kernel
def extrinsic(
    live: Array,
    length: int,
    lows: Array,
    highs: Array,
    to_adc: Array,
    to_variance: Array,
    model_error: Array,
    noise_power: Array,
    v: Array,
    on_slot: bool,
    from_adc: Array,
    from_variance: Array,
    surprise: Array,
    deviations: Array,
    excess: Array,
) -> None:
    """`adc_block` and its damping. The last five arrays are written."""
    low, high, prior, message = parts(lows), parts(highs), parts(to_adc), parts(from_adc)
    noises, symbols, groups = numbers(noise_power), live.shape[1], to_variance.shape[2]
    antennas, count = to_adc.shape[2] // groups, 2 * to_adc.shape[3] // WIDTH
    zero, limit = full(0.0, low), OUTLIER if on_slot else math.inf
    moves, each_spread = scratch(antennas, count, zero), scratch(1, count, zero)
    for row in range(live.size):
        b, s = row // symbols, row % symbols
        for g in range(groups * live[b, s]):
            variance = to_variance[b, s, g] * v[SOFTNESS, 0, row] + model_error[b, s, g]
            deviation = math.sqrt((variance + noises[b, s, g]) / 2)
            unit, spreads, squares, excesses = 1 / deviation, zero, zero, zero
            for i in range(antennas):
                n = g * antennas + i
                for t in range(count):
                    p = prior[b, s, n, t] * unit
                    moves[i, t], each_spread[0, t] = truncated_gaussian(
                        low[b, s, n, t] * unit - p, high[b, s, n, t] * unit - p
                    )
                for t in range(count):
                    move, spread = moves[i, t], each_spread[0, t]
                    inside = first(2 * length - WIDTH * t)
                    if on_slot or 2 * length < WIDTH * (t + 1):
                        moves[i, t] = move = where(inside, clip(move, -limit, limit), 0)
                        over = where(inside, move * move + spread - 1, 0)
                        spread = where(inside, spread, 0)
                        excesses += over * over
                    spreads, squares = spreads + spread, squares + move * move
            size = 2 * length * antennas
            alpha, square = total(spreads) / size, total(squares) / size
            excess[b, s, g] = complex((square + alpha - 1) * size, total(excesses))
            alpha = min(max(alpha, 0.0), 1 - 1e-4)
            surprise[b, s, g], deviations[b, s, g] = square / (1 - alpha), deviation

            variance = (noises[b, s, g] + variance * alpha) / (1 - alpha)
            variance *= max(square / (1 - alpha), 1.0) / v[RHO_SIGNAL, 0, row]
            odds = v[SIGNAL_STEP, 0, row] * from_variance[b, s, g] / variance
            from_variance[b, s, g] = (from_variance[b, s, g] + odds * variance) / (1 + odds)
            step, reach = odds / (1 + odds), v[CELL_GAIN, 0, row] * deviation / (1 - alpha)
            for i in range(antennas):
                for t in range(count):
                    at = b, s, g * antennas + i, t
                    message[at] += step * (prior[at] + reach * moves[i, t] - message[at])


@kernel
def _look_up(
    numbers_: Array, edges: Array, levels: Array, low: Array, high: Array, y: Array
) -> None:
    edge, level = numbers(edges), numbers(levels)
    for b in range(numbers_.shape[0]):
        for s in range(numbers_.shape[1]):
            for n in range(numbers_.shape[3]):
                for m in range(numbers_.shape[2]):
                    for part in range(2):
                        cell, at = numbers_[b, s, m, n, part], (b, s, n, np.uint32(2 * m + part))
                        low[at], high[at] = edge[b, n, cell], edge[b, n, cell + 1]
                        y[at] = level[b, n, cell]


def output_and_cells(
    cell_numbers: Tensor, levels: Tensor, thresholds: Tensor
) -> tuple[Tensor, Cells]:
    *batch, length, antennas, _ = cell_numbers.shape
    inner = thresholds.numpy()[:, 0]
    edges = np.concatenate([inner[..., :1] - UNBOUNDED, inner, inner[..., -1:] + UNBOUNDED], -1)
    low, high, y = (zeros(*batch, antennas, length, dtype=COMPLEX) for _ in range(3))
    given = np.ascontiguousarray(cell_numbers.numpy()), edges, np.array(levels.numpy()[:, 0])
    _look_up(*given, low.view(REAL), high.view(REAL), y.view(REAL))
    return unpacked(y, length), Cells(unpacked(low, length), unpacked(high, length))
