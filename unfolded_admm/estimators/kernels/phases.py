"""The twins of `blocks/phases.py`."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import Channel
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.phases import Clock
from unfolded_admm.estimators.kernels.arrays import COMPLEX, REAL, Array, packed, small
from unfolded_admm.estimators.kernels.grids import numbers, tiles
from unfolded_admm.estimators.kernels.jit import kernel
from unfolded_admm.estimators.kernels.lanes import (
    WIDTH,
    anywhere,
    conj,
    first,
    full,
    power,
    total,
    where,
)


@kernel
def _leakage(
    times: Array, signal: Array, seen: Array, dc: Array, weight: Array, out: Array
) -> None:
    time, own, heard, zero = tiles(times), tiles(signal), tiles(seen), full(0.0, tiles(times))
    for row in range(signal.shape[0] * signal.shape[1]):
        b, s = divmod(row, signal.shape[1])
        for n in range(signal.shape[2]):
            slope = curvature = zero
            for t in range(signal.shape[3] // WIDTH):
                z = (own[b, s, n, t] - dc[b, 0, n]) * time[0, t]
                slope += (conj(z) * (heard[b, s, n, t] - dc[b, 0, n])).imag
                curvature += power(z)
            out[0, b] += 2 * weight[b, s, n] * total(slope)
            out[1, b] += 2 * weight[b, s, n] * total(curvature)


def leakage(
    clock: Clock, signal: Tensor, seen: Tensor, dc: Tensor, weight: Tensor
) -> tuple[Tensor, ...]:
    times = packed(2 * math.pi * (clock.within - clock.within.mean())[:, None])
    out = np.zeros((2, len(dc)), REAL)
    _leakage(times, packed(signal), packed(seen), small(dc, COMPLEX), small(weight), out)
    return tuple(map(torch.from_numpy, out))


@kernel
def _of_data(
    length: int, expected: Array, doubt: Array, seen: Array, variance: Array, out: Array
) -> None:
    a, a_variance, b_of, b_variance = tiles(expected), tiles(doubt), tiles(seen), tiles(variance)
    for row in range(out.shape[0] * out.shape[1]):
        b, s = divmod(row, out.shape[1])
        for k in range(out.shape[2]):
            found = full(0j, a)
            for t in range(seen.shape[3] // WIDTH):
                at = b, s, k, t
                weight = where(first(length - WIDTH * t), 1 / (a_variance[at] + b_variance[at]), 0)
                found += conj(a[at]) * b_of[at] * weight
            out[b, s, k] = total(found)


def data_correlation(expected: Message, seen: Message) -> Tensor:
    batch, count, length, users = seen.mean.shape
    out = np.empty((batch, count, users), COMPLEX)
    _of_data(length, *map(packed, (*expected, *seen)), out)
    return torch.from_numpy(out)


@kernel
def _of_pilots(
    response: Array,
    pilots: Array,
    turns: Array,
    known: Array,
    spectra: Array,
    variance: Array,
    out: Array,
) -> None:
    g, p, heard = tiles(response), tiles(pilots), tiles(known)
    r, w = tiles(spectra), numbers(variance)
    for row in range(out.shape[0] * out.shape[1]):
        b, s = divmod(row, out.shape[1])
        for k in range(out.shape[2]):
            found = full(0j, g)
            for t in range(pilots.shape[3] // WIDTH):
                pilot = p[b, s, k, t] * turns[b, s, k]
                for n in range(spectra.shape[2] * anywhere(full(0.0, g) < power(pilot))):
                    own = g[b, n, k, t] * pilot
                    found += (
                        conj(own) * (r[b, s, n, t] - heard[b, s, n, t] + own) * (1 / w[b, s, n])
                    )
            out[b, s, k] = total(found)


def pilot_correlation(g: Tensor, pilots: Tensor, c: Channel, r: Tensor, variance: Tensor) -> Tensor:
    turns = small(c.turns, COMPLEX)
    out = np.empty_like(turns)
    _of_pilots(
        packed(g, 2), packed(pilots), turns, packed(c.pilots), packed(r), small(variance), out
    )
    return torch.from_numpy(out)
