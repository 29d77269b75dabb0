"""The twins of `tracking.py`."""

from typing import Any

import numpy as np
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import Fit
from unfolded_admm.estimators.kernels.arrays import (
    COMPLEX,
    INDEX,
    REAL,
    Array,
    four,
    packed,
    small,
    transform,
    unpacked,
    zeros,
)
from unfolded_admm.estimators.kernels.grids import numbers, scratch, tiles
from unfolded_admm.estimators.kernels.jit import kernel
from unfolded_admm.estimators.kernels.lanes import WIDTH, anywhere, conj, full, power
from unfolded_admm.estimators.tracking import Given, LinkEstimate


@kernel
def _expected(
    response: Array,
    pilots: Array,
    data: Array,
    turns: Array,
    leak: Array,
    offsets: Array,
    unknown: Array,
    out: Array,
    dc: Array,
    mismatch: Array,
) -> None:
    g, p, sent = tiles(response), tiles(pilots), tiles(data)
    leaks, users = tiles(leak), pilots.shape[2]
    known, offset, missed, zero = tiles(out), tiles(dc), tiles(mismatch), full(0.0, g)
    turned, powers = scratch(1, users, full(0j, g)), scratch(1, users, zero)
    for row in range(out.shape[0] * out.shape[1]):
        b, s = divmod(row, out.shape[1])
        for t in range(out.shape[3] // WIDTH):
            sounded = False
            for k in range(users):
                turned[0, k] = pilot = p[b, s, k, t] * turns[b, s, k]
                powers[0, k] = power(pilot) + sent[0, s, k, t]
                sounded = sounded | anywhere(zero < power(pilot))
            for n in range(out.shape[2]):
                offset[b, s, n, t] = heard = leaks[b, s, 0, t] * offsets[b, 0, n]
                error = zero
                for k in range(users * sounded):
                    heard += g[b, n, k, t] * turned[0, k]
                for k in range(users):
                    error += powers[0, k] * unknown[b, s, n, k]
                known[b, s, n, t], missed[b, s, n, t] = heard, error


def expected(
    given: Given, link: LinkEstimate, turns: Tensor, rotation: Tensor, unknown: Tensor
) -> tuple[Tensor, ...]:
    size, response = rotation.shape[2], packed(link.response, 2)
    leak = transform(packed(rotation).conj(), size)
    out: Any = [np.empty((*unknown.shape[:3], leak.shape[-1]), t) for t in (COMPLEX, COMPLEX, REAL)]
    _expected(
        *(response, packed(given.pilots), four(packed(given.data)), small(turns, COMPLEX), leak),
        *(small(link.dc, COMPLEX) * REAL(size**-0.5), np.ascontiguousarray(unknown.numpy()), *out),
    )
    return tuple(unpacked(array, size) for array in out)


@kernel
def _moments(
    pilots: Array,
    data: Array,
    bins: Array,
    symbols: Array,
    covariance: Array,
    turns: Array,
    weight: Array,
    gain: Array,
    spectra: Array,
    sent: Array,
    spread: Array,
    products: Array,
    correlation: Array,
) -> None:
    """`sent` [S, K, M] and `spread` [D] are room to work. `symbols` is empty for pilots alone."""
    (count, users), antennas, has_data = sent.shape[:2], spectra.shape[2], symbols.size > 0
    p, x, r = tiles(pilots), tiles(sent), tiles(spectra)
    sums, covariances = tiles(spread), tiles(covariance)
    squares, crosses, own = tiles(products), tiles(correlation), numbers(data)
    weights, zero = numbers(weight), full(0j, p)
    turned, heard = scratch(count, users, zero), scratch(count, antennas, zero)
    for b in range(len(products)):
        for s in range(count):
            for k in range(users):
                for t in range(sent.shape[2] // WIDTH):
                    x[s, k, t] = p[b, s, k, t]
                for d in range(len(bins) * has_data):
                    sent[s, k, bins[d]] += symbols[b, s, k, d] * own[0, s, k, bins[d]]
        for t in range(sent.shape[2] // WIDTH):
            used = 0
            for s in range(count):
                energy, root = zero.real, np.sqrt(weights[b, s, 0])
                for k in range(users):
                    turned[used, k] = value = x[s, k, t] * (turns[b, s, k] * root)
                    energy += power(value)
                if anywhere(zero.real < energy):
                    for n in range(antennas):
                        heard[used, n] = r[b, s, n, t] * root
                    used += 1
            for k in range(users):
                for j in range(k + 1):
                    product = zero
                    for s in range(used):
                        product += conj(turned[s, k]) * turned[s, j]
                    squares[b, j, k, t], squares[b, k, j, t] = conj(product), product
                for n in range(antennas):
                    product = zero
                    for s in range(used):
                        product += conj(turned[s, k]) * heard[s, n]
                    crosses[b, k, n, t] = product
        for k in range(users * has_data):
            for j in range(users):
                # A user without data on a bin has no variance there, so `data` is not needed.
                for t in range(len(spread) // WIDTH):
                    product = zero
                    for s in range(count):
                        product += covariances[b, s, j, k, t] * weights[b, s, 0]
                    sums[t] = product * np.sqrt(gain[b, k] * gain[b, j])
                for d in range(len(bins)):
                    products[b, k, j, bins[d]] += spread[d]


def moments(
    given: Given, turns: Tensor, r: Tensor, weight: Tensor, fit: Fit | None, gain: Tensor
) -> tuple[Tensor, ...]:
    (batch, count, size, antennas), users = r.shape, turns.shape[-1]
    symbols, covariance = zeros(0, 0, 0, 0, dtype=COMPLEX), zeros(0, 0, 0, 0, 0, dtype=COMPLEX)
    if fit is not None and fit.covariance is not None:
        symbols, covariance = packed(fit.symbols), packed(fit.covariance, 2)
    out = [zeros(batch, users, columns, size, dtype=COMPLEX) for columns in (users, antennas)]
    _moments(
        *(packed(given.pilots), four(packed(given.data)), given.bins.numpy().astype(INDEX)),
        *(
            symbols,
            covariance,
            small(turns, COMPLEX),
            small(weight),
            np.array(gain.numpy()[..., 0]),
        ),
        *(
            packed(r),
            zeros(count, users, size, dtype=COMPLEX),
            zeros(len(given.bins), dtype=COMPLEX),
            *out,
        ),
    )
    return tuple(unpacked(array, size, 2) for array in out)
