"""The kernels of `blocks/changing.py`."""

import numpy as np

from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.grids import (
    Complex,
    Indices,
    Matrices,
    Table,
    check_bins,
    fit,
    numbers,
)
from unfolded_admm.estimators.kernels.simd.jit import kernel
from unfolded_admm.estimators.kernels.simd.lanes import WIDTH, conj, full, power, total


@kernel
def through(terms: Matrices, basis: Table, x: Complex) -> Complex:
    (links, orders, size, antennas, users), length = terms.shape, x.shape[1]
    fit(terms.shape, (terms,))
    fit((links, length, size, users), (x,))
    if basis.shape != (length, orders):
        raise BufferError
    out, zero = grids.new_complex((links, length, size, antennas)), full(0j, x)
    g, sent = grids.scratch(antennas, orders * users, zero), grids.scratch(1, orders * users, zero)
    for b in range(links):
        for m in range(0, size, WIDTH):
            for q, n, k in np.ndindex((orders, antennas, users)):
                g[n, q * users + k] = terms[b, q, m, n, k]
            for s in range(length):
                energy = zero.real
                for k in range(users):
                    energy += power(x[b, s, m, k])
                    for q in range(orders):
                        sent[0, q * users + k] = x[b, s, m, k] * basis[s, q]
                count = orders * users * (total(energy) != 0)
                for n in range(antennas):
                    signal = zero
                    for i in range(count):
                        signal += g[n, i] * sent[0, i]
                    out[b, s, m, n] = signal
    return out


@kernel
def matched(r: Complex, basis: Table, x: Complex) -> Matrices:
    (links, length, size, antennas), orders, users = r.shape, basis.shape[1], x.shape[3]
    fit(r.shape, (r,))
    fit((links, length, size, users), (x,))
    if basis.shape[0] != length:
        raise BufferError
    out, zero = grids.new_matrices((links, orders, size, antennas, users)), full(0j, x)
    received, sent = grids.scratch(antennas, length, zero), grids.scratch(1, length, zero)
    for b in range(links):
        for m in range(0, size, WIDTH):
            for n, s in np.ndindex((antennas, length)):
                received[n, s] = r[b, s, m, n]
            for k, q in np.ndindex((users, orders)):
                for s in range(length):
                    sent[0, s] = conj(x[b, s, m, k]) * basis[s, q]
                for n in range(antennas):
                    product = zero
                    for s in range(length):
                        product += received[n, s] * sent[0, s]
                    out[b, q, m, n, k] = product
    return out


@kernel
def outer_products(r: Complex, right: Complex) -> Matrices:
    links, length, size, antennas = r.shape
    fit(r.shape, (r, right))
    out, zero = grids.new_matrices((links, 1, size, antennas, antennas)), full(0j, r)
    row, rows = grids.scratch(1, length, zero), grids.scratch(antennas, length, zero)
    for b in range(links):
        for m in range(0, size, WIDTH):
            for n in range(antennas):
                for s in range(length):
                    row[0, s], rows[n, s] = r[b, s, m, n], right[b, s, m, n]
                for other in range(n + 1):
                    product = zero
                    for s in range(length):
                        product += row[0, s] * conj(rows[other, s])
                    out[b, 0, m, other, n], out[b, 0, m, n, other] = conj(product), product
    return out


@kernel
def on_bins(terms: Matrices, bins: Indices) -> Matrices:
    links, orders, size, antennas, users = terms.shape
    check_bins(bins, size)
    out = grids.new_matrices((links, orders, bins.shape[0], antennas, users))
    for b, q, n, k in np.ndindex((links, orders, antennas, users)):
        for d in range(bins.shape[0]):
            numbers(out)[b, q, d, n, k] = numbers(terms)[b, q, bins[d], n, k]
    return out


@kernel
def spread(values: Complex, bins: Indices, size: int) -> Complex:
    links, length, _, users = values.shape
    fit((links, length, bins.shape[0], users), (values,))
    check_bins(bins, size)
    out = grids.new_complex((links, length, size, users))
    for b, s, k in grids.rows(out):
        for m in range(0, size, WIDTH):
            out[b, s, m, k] = 0j
        for d in range(bins.shape[0]):
            numbers(out)[b, s, bins[d], k] = numbers(values)[b, s, d, k]
    return out
