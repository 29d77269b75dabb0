"""The twins of `blocks/paths.py`, with the network of `learning/paths.py`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.blocks.paths import Network, Paths
from unfolded_admm.estimators.kernels.arrays import REAL, Array, packed, small, zeros
from unfolded_admm.estimators.kernels.elementary import log, squash, two_to
from unfolded_admm.estimators.kernels.grids import numbers, tiles, windows
from unfolded_admm.estimators.kernels.jit import inlined, kernel
from unfolded_admm.estimators.kernels.lanes import WIDTH, complex_of, full, maximum, minimum
from unfolded_admm.estimators.learning.paths import REACH, PathNetwork


@inlined
def _combination(matrix: Any, t: int, weights: Array, start: int, end: int, found: Any) -> Any:
    """found + Σ weights[k] · row k, on one tile of a matrix [2, rows, columns]."""
    real, imag = found.real, found.imag
    for k in range(start, end):
        a, b, weight = matrix[0, k, t], matrix[1, k, t], weights[np.uint32(k)]
        real = real + weight.real * a - weight.imag * b
        imag = imag + weight.real * b + weight.imag * a
    return complex_of(real, imag)


@kernel
def _precision(
    prior: Array,
    noise: Array,
    y: Array,
    room: Array,
    weights: Array,
    whitened: Array,
    diagonal: Array,
    summed: Array,
) -> None:
    """A = Uᴴ U; then T = U⁻ᴴ, and A⁻¹ = Tᴴ T. Each row is a combination of finished ones.

    The lanes lie along a row. Its parts are apart in `room`: U, T, and the row in work.
    """
    modes, antennas = noise.shape[1], noise.shape[2]
    size, upper, lower, own = modes * antennas, room[0], room[1], room[2]
    u, rows, work, count = tiles(upper), tiles(lower), tiles(own), (size + WIDTH - 1) // WIDTH
    zero = full(0j, u)
    for b in range(len(prior)):
        for i in range(size):
            mode, n = divmod(i, antennas)
            for other in range(mode, modes):
                for m in range(antennas):
                    entry = (
                        prior[b, mode, other, n - m]
                        if n >= m
                        else prior[b, other, mode, m - n].conjugate()
                    )
                    own[0, 0, other * antennas + m] = entry.real
                    own[1, 0, other * antennas + m] = entry.imag
            pivot = whole = own[0, 0, i] + noise[b, mode, n]
            for k in range(i):
                weights[k] = complex(-upper[0, k, i], upper[1, k, i])
                pivot -= upper[0, k, i] ** 2 + upper[1, k, i] ** 2
            unit = 1 / math.sqrt(max(pivot, 1e-15 * whole))
            for t in range(count):
                if t >= i // WIDTH:
                    row = (
                        _combination(u, t, weights, 0, i, complex_of(work[0, 0, t], work[1, 0, t]))
                        * unit
                    )
                    u[0, i, t], u[1, i, t] = row.real, row.imag
                row = _combination(rows, t, weights, WIDTH * t, i, zero) * unit
                rows[0, i, t], rows[1, i, t] = row.real, row.imag
            lower[0, i, i] = unit
        for i in range(size):
            mode, n = divmod(i, antennas)
            for k in range(i, size):
                weights[k] = complex(lower[0, k, i], -lower[1, k, i])
            for t in range(i // WIDTH + 1):
                row = _combination(rows, t, weights, i, size, zero)
                work[0, 0, t], work[1, 0, t] = row.real, row.imag
            found, diagonal[b, i] = 0j, own[0, 0, i]
            for other in range(mode + 1):
                for m in range(antennas if other < mode else n + 1):
                    j = np.uint32(other * antennas + m)
                    entry = complex(own[0, 0, j], own[1, 0, j])
                    found += entry * y[b, j]
                    if j < i:
                        whitened[b, j] += entry.conjugate() * y[b, i]
                    if n >= m:
                        summed[b, mode, other, np.uint32(n - m)] += entry
                    if m >= n and j < i:
                        summed[b, other, mode, np.uint32(m - n)] += entry.conjugate()
            whitened[b, i] += found


def precision(prior: Tensor, noise: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    size = y.shape[-2:].numel()
    given = [
        np.ascontiguousarray(v.flatten(0, 1).numpy(force=True))
        for v in (prior, noise, y.flatten(2))
    ]
    whitened, summed = np.zeros_like(given[2]), np.zeros_like(given[0])
    diagonal, room = np.empty(whitened.shape), zeros(3, 2, size, size + WIDTH, dtype=float)
    _precision(*given, room, np.empty(size, complex), whitened, diagonal, summed)
    return tuple(
        torch.from_numpy(v).view(like.shape)
        for v, like in ((whitened, y), (diagonal, y), (summed, prior))
    )


@kernel
def _next_shape(
    directions: int,
    shapes: Array,
    ratios: Array,
    shares: Array,
    memory: Array,
    step: Array,
    price: Array,
    kernels: Array,
    biases: Array,
    last: Array,
    seen: Array,
    out: Array,
) -> None:
    """`seen` is room for the network's three inputs, with a margin all around."""
    shape, ratio, share = tiles(shapes), tiles(ratios), tiles(shares)
    new, inputs = tiles(out), windows(seen)
    taps, count, zero = out.shape[2], out.shape[3] // WIDTH, full(0.0, shape)
    for row in range(out.shape[0] * out.shape[1]):
        b, k = divmod(row, out.shape[1])
        kept, pace, cost = numbers(memory)[b, k, 0], numbers(step)[b, k, 0], numbers(price)[b, k, 0]
        for i in range(taps):
            for t in range(count):
                at, start = (b, k, i, t), WIDTH * t + REACH
                value = kept * shape[at] + pace * log(ratio[at] * (1 / cost) + 1e-3)
                new[at] = minimum(maximum(value, -12), 10)
                inputs[0, i + REACH, start] = log(ratio[at] + 0.03) * 0.5
                inputs[1, i + REACH, start] = log(share[at] + 1e-5) * (1 / 3) + 2
                inputs[2, i + REACH, start] = shape[at] * 0.2
            for c in range(3):
                for j in range(REACH):
                    seen[c, i + REACH, j] = seen[c, i + REACH, j + directions]
                    seen[c, i + REACH, j + REACH + directions] = seen[c, i + REACH, j + REACH]
        for i in range(taps):
            for t in range(count):
                added = zero
                for h in range(0, len(last), 4):
                    h0, h1 = zero + biases[h], zero + biases[h + 1]
                    h2, h3 = zero + biases[h + 2], zero + biases[h + 3]
                    for c in range(3):
                        for di in range(3):
                            for dj in range(3):
                                value = inputs[c, i + REACH * di, WIDTH * t + REACH * dj]
                                w = kernels[c, di, dj]
                                h0, h1 = h0 + value * w[h], h1 + value * w[h + 1]
                                h2, h3 = h2 + value * w[h + 2], h3 + value * w[h + 3]
                    added += (
                        _tanh(h0) * last[h]
                        + _tanh(h1) * last[h + 1]
                        + _tanh(h2) * last[h + 2]
                        + _tanh(h3) * last[h + 3]
                    )
                new[b, k, i, t] += squash(added, 2.0)


@inlined
def _tanh(x: Any) -> Any:
    return 1 - 2 / (1 + two_to(minimum(maximum(x * (2 / math.log(2)), -60), 60)))


def next_shape(
    shape: Tensor, found: Paths, memory: Value, step: Value, price: Value, network: Network | None
) -> Tensor:
    own = network if type(network) is PathNetwork else None
    weights = [np.zeros((3, 3, 3, 0), REAL), np.zeros(0, REAL), np.zeros(0, REAL)]
    if own is not None:
        weights = [
            np.ascontiguousarray(w.numpy(force=True), REAL)
            for w in (own.kernels.movedim(0, -1), own.biases, own.out)
        ]
    grids = [packed(grid.mT) for grid in (shape, found.evidence_ratio, found.determined)]
    out, (taps, directions) = np.empty_like(grids[0]), shape.shape[-2:]
    seen = np.zeros((3, taps + 2 * REACH, out.shape[-1] + 2 * REACH), REAL)
    _next_shape(directions, *grids, *map(small, (memory, step, price)), *weights, seen, out)
    new = torch.from_numpy(out[..., :directions])
    return new if network is None or network is own else new + network(shape, found)
