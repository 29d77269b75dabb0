"""The twins of `blocks/cells.py`. Real and imaginary parts are alike here: rows are 2 M long."""

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from unfolded_admm.estimators.blocks.cells import NARROW, OUTLIER, TAIL
from unfolded_admm.estimators.kernels.arrays import Array
from unfolded_admm.estimators.kernels.elementary import exp, log
from unfolded_admm.estimators.kernels.grids import numbers, scratch, tiles
from unfolded_admm.estimators.kernels.jit import inlined, kernel
from unfolded_admm.estimators.kernels.lanes import (
    WIDTH,
    first,
    full,
    maximum,
    minimum,
    total,
    where,
)
from unfolded_admm.estimators.kernels.values import CELL_GAIN, RHO_SIGNAL, SIGNAL_STEP, SOFTNESS

_PACE = 0.3


def _fit_mills_ratio() -> tuple[float, ...]:
    """Q(x) / φ(x) as a polynomial in 1 / (1 + 0.3 x), with a relative error below 4e-6."""
    x = np.linspace(0, TAIL + 3, 2000)
    t, ratio = 1 / (1 + _PACE * x), erfcx(x / math.sqrt(2)) * math.sqrt(math.pi / 2)
    return tuple(np.polyfit(t, ratio / t, 5, w=t / ratio).tolist())


_C5, _C4, _C3, _C2, _C1, _C0 = _fit_mills_ratio()


@inlined
def _mills_ratio(x: Any) -> Any:
    t = 1 / (1 + _PACE * x)
    return t * (_C0 + t * (_C1 + t * (_C2 + t * (_C3 + t * (_C4 + t * _C5)))))


@inlined
def truncated_gaussian(low: Any, high: Any) -> Any:
    near, width = maximum(low, -high), high - low
    within = minimum(near, TAIL)
    a, b = maximum(within, -TAIL), minimum(within + maximum(width, NARROW), TAIL + 3)
    at_a, at_b = exp(-0.5 * a * a), exp(-0.5 * b * b)
    tail = at_a * _mills_ratio(abs(a))
    scale = 1 / (where(a < 0, math.sqrt(2 * math.pi) - tail, tail) - at_b * _mills_ratio(b))
    mean = (at_a - at_b) * scale
    variance = 1 + (a * at_a - b * at_b) * scale - mean * mean
    narrow, flat = width < NARROW, width * width * (1 / 12)
    mean = where(narrow, (near + 0.5 * width) * (1 - flat), mean + (near - within))
    return where(low < near, -mean, mean), where(narrow, flat, variance)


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
    low, high, prior, message = tiles(lows), tiles(highs), tiles(to_adc), tiles(from_adc)
    noises, symbols, groups = numbers(noise_power), live.shape[1], to_variance.shape[2]
    antennas, count = to_adc.shape[2] // groups, to_adc.shape[3] // WIDTH
    zero, limit = full(0.0, low), OUTLIER if on_slot else math.inf
    moves = scratch(antennas, count, zero)
    for row in range(live.size):
        b, s = row // symbols, row % symbols
        for g in range(groups * live[b, s]):
            variance = to_variance[b, s, g] * v[SOFTNESS, 0, row] + model_error[b, s, g]
            deviation = math.sqrt((variance + noises[b, s, g]) / 2)
            unit, spreads, squares, excesses = 1 / deviation, zero, zero, zero
            for i in range(antennas):
                n = g * antennas + i
                for t in range(count):
                    p, inside = prior[b, s, n, t], first(2 * length - WIDTH * t)
                    move, spread = truncated_gaussian(
                        (low[b, s, n, t] - p) * unit, (high[b, s, n, t] - p) * unit
                    )
                    moves[i, t] = move = where(inside, clip(move, -limit, limit), 0)
                    spreads += where(inside, spread, 0)
                    squares += move * move
                    if on_slot:
                        over = where(inside, move * move + spread - 1, 0)
                        excesses += over * over
            parts = 2 * length * antennas
            alpha, square = total(spreads) / parts, total(squares) / parts
            excess[b, s, g] = complex((square + alpha - 1) * parts, total(excesses))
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
