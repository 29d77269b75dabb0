"""The kernels of `blocks/linear.py`. Their DFTs have no factor, since the loops around have it."""

import math
from typing import Annotated, Any

import numpy as np
import torch
from numba import types
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import LOADING, Channel, Fit, Solver, bins_last
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.kernels import posterior as per_bin
from unfolded_admm.estimators.kernels.posterior import (
    DEVIATION,
    ERROR,
    EXPLAINED,
    MOVE,
    NOISE,
    ROOT,
    SHARE,
)
from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.grids import (
    Complex,
    Grid,
    Indices,
    Mask,
    Matrices,
    Numbers,
    Parts,
    Phasors,
    Real,
    fit,
    numbers,
    once,
    parts,
)
from unfolded_admm.estimators.kernels.simd.jit import inlined, kernel
from unfolded_admm.estimators.kernels.simd.lanes import (
    WIDTH,
    conj,
    full,
    maximum,
    power,
    sqrt,
    total,
)

Complex128 = Annotated[Any, Grid(types.complex128, 4, grids.LANES)]
Real64 = Annotated[Any, Grid(types.float64, 4, grids.LANES)]
Matrices128 = Annotated[Any, Grid(types.complex128, 5, grids.LANES)]
_new_complex128, _new_real64 = grids.allocator(Complex128), grids.allocator(Real64)
_new_matrices128 = grids.allocator(Matrices128)


def _to_frequency(c: Channel, z: Tensor) -> Tensor:
    spectrum = torch.fft.fft(z if c.rotation is None else z * c.rotation.conj(), dim=-2)
    spectrum = spectrum if c.slip is None else spectrum.mul_(c.slip.conj())
    return spectrum if spectrum.stride(-2) == 1 else bins_last(spectrum)


def _to_time(c: Channel, spectrum: Tensor) -> Tensor:
    spectrum = spectrum if c.slip is None else spectrum * c.slip
    z = torch.fft.ifft(spectrum, dim=-2, norm="forward")
    z = z if z.stride(-2) == 1 else bins_last(z)
    return z if c.rotation is None else z.mul_(c.rotation)


@inlined
def _any(values: Real, b: int, s: int, size: int) -> bool:
    found = full(0.0, values)
    for n in range(values.shape[3]):
        for m in range(0, size, WIDTH):
            found += values[b, s, m, n]
    return total(found) != 0


@inlined
def _rank(u: Matrices, b: int, m: int) -> int:
    """How many columns of U, which has its strongest first, are not 0 on a window."""
    for j in range(u.shape[4] * (u.shape[2] > 0), 0, -1):
        energy = full(0.0, u)
        for n in range(u.shape[3]):
            energy += power(u[b, 0, m, n, j - 1])
        if total(energy) > 0:
            return j
    return 0


@kernel
def _in_frequency(
    spectrum: Complex,
    bins: Indices,
    g: Matrices,
    u: Matrices,
    pilots: Complex,
    mismatch: Real,
    phasors: Phasors,
    fitted: Numbers,
    w: Numbers,
    mean: Complex,
    lam: Real,
    for_link: bool,
) -> tuple:
    """It makes the `spectrum` unitary in place."""
    (links, length, size, antennas), count, users = spectrum.shape, bins.shape[0], g.shape[4]
    own, unit, rank = (
        (links, length, count, users),
        1 / math.sqrt(size),
        u.shape[4] * (u.shape[2] > 0),
    )
    fit(spectrum.shape, (spectrum, pilots, mismatch, fitted, w))
    fit(own, (mean, lam, phasors))
    fit((links, length, count, antennas, users), (g,))
    fit((links, 1, size, antennas, rank), (u,))
    grids.check_bins(bins, size)
    correction, odds = (
        grids.new_complex(spectrum.shape),
        grids.new_numbers((links, length, 1, w.shape[3])),
    )
    symbols, r, v = grids.new_complex(own), grids.new_complex(own), grids.new_real(own)
    score = grids.new_complex((links * for_link, length, size, antennas))
    covariance = grids.new_matrices((*own, users * for_link))
    gain = grids.new_matrices((*own, antennas * for_link))
    # On the data bins: the residual, the correction and the score; the mismatch; and U.
    work, missed = (
        grids.new_complex((1, 3, count, antennas)),
        grids.new_real((1, 1, count, antennas)),
    )
    others, elsewhere = (
        grids.new_matrices((1, 1, count, antennas, rank)),
        grids.new_real((1, 1, size, 1)),
    )
    for m in range(0, size, WIDTH):
        elsewhere[0, 0, m, 0] = 1.0
    for d in range(count):
        numbers(elsewhere)[0, 0, bins[d], 0] = 0
    workspace, zero = per_bin.workspace_for(antennas, users + rank, g), full(0.0, g)
    vectors, reals, slopes = workspace[4], workspace[5], grids.scratch(1, antennas, zero)
    for b, s in np.ndindex((links, length)):
        unfitted, exact = (
            1 - fitted[b, s, 0, 0],
            not (rank or for_link or _any(mismatch, b, s, size)),
        )
        for n in range(antennas):
            slopes[0, n] = zero
            last = parts(spectrum)[b, s, 2 * size, n]
            for m in range(0, 2 * size, WIDTH):
                value = (parts(spectrum)[b, s, m, n] if m + WIDTH < 2 * size else last) * unit
                parts(spectrum)[b, s, m, n] = value
                parts(correction)[b, s, m, n] = (parts(pilots)[b, s, m, n] - value) * unit
            for d in range(count):
                numbers(work)[0, 0, d, n] = numbers(correction)[b, s, bins[d], n]
            for d in range(0 if exact else count):
                numbers(missed)[0, 0, d, n] = numbers(mismatch)[b, s, bins[d], n]
            for j in range(rank * (s == 0)):
                for d in range(count):
                    numbers(others)[0, 0, d, n, j] = numbers(u)[b, 0, bins[d], n, j]

        # The data bins are `count` long, and after them come the windows of all bins.
        for place in range(0, count + WIDTH + (0 if exact else size + WIDTH), WIDTH):
            on_data, m = place < count, place - count - -count % WIDTH
            if m >= (0 if exact else size):
                break
            d, known = place, users * on_data
            columns = known + (_rank(others, 0, d) if on_data else _rank(u, b, m))
            if not on_data and total(elsewhere[0, 0, m, 0]) == 0:
                columns = 0
            for n in range(antennas):
                if on_data:
                    reals[NOISE, n] = (zero if exact else missed[0, 0, d, n]) + w[b, s, 0, n]
                    vectors[ERROR, n] = work[0, 0, d, n] * (-1 / unit)
                else:
                    reals[NOISE, n] = mismatch[b, s, m, n] + w[b, s, 0, n]
                    vectors[ERROR, n] = spectrum[b, s, m, n] - pilots[b, s, m, n]
                reals[DEVIATION, n], reals[EXPLAINED, n] = 1.0, 0.0
            for k in range(known):
                vectors[MOVE, k] = mean[b, s, d, k] * phasors[b, s, 0, k]
                reals[ROOT, k] = sqrt(lam[b, s, d, k])
            if columns:
                per_bin.whiten(workspace, g, (b, s, d), antennas, known, columns)
                per_bin.append(
                    workspace,
                    others if on_data else u,
                    (0, d) if on_data else (b, m),
                    antennas,
                    known,
                    columns,
                )
                per_bin.posterior(workspace, antennas, columns, LOADING)
            if not on_data:
                for n in range(antennas):
                    at, precision = (b, s, m, n), 1 / reals[NOISE, n]
                    wiener, residual = (
                        mismatch[at] * precision,
                        vectors[ERROR, n] * reals[DEVIATION, n],
                    )
                    correction[at] = residual * (unit * unfitted * wiener - unit)
                    slope = (1 - wiener) * reals[EXPLAINED, n] * elsewhere[0, 0, m, 0]
                    slopes[0, n] += once(wiener + slope, m, size)
                    if for_link:
                        score[at] = residual * precision
                continue

            energy, most = zero, 2 * antennas + 6
            for n in range(antennas):
                energy += power(vectors[ERROR, n])
            limit = most * unit / maximum(energy, most)
            for n in range(antennas):
                wiener = zero if exact else missed[0, 0, d, n] / reals[NOISE, n]
                work[0, 1, d, n] = vectors[ERROR, n] * (
                    reals[DEVIATION, n] * limit * (unfitted * wiener - 1)
                )
                slopes[0, n] += once((1 - wiener) * reals[EXPLAINED, n], d, count)
                if for_link:
                    reals[DEVIATION, n] = 1 / reals[DEVIATION, n]
                    work[0, 2, d, n] = vectors[ERROR, n] * reals[DEVIATION, n]
            for k in range(users):
                at = b, s, d, k
                move = vectors[MOVE, k] * reals[ROOT, k] * phasors[b, s, 0, k].conjugate()
                symbols[at] = mean[at] + move
                r[at], v[at] = per_bin.to_symbol(mean[at], lam[at], move, reals[SHARE, k], 1e-6)
                for j in range(users * for_link):
                    entry = per_bin.covariance(workspace, k, j, antennas, columns)
                    covariance[b, s, d, k, j] = entry * (reals[ROOT, k] * reals[ROOT, j])
                for n in range(antennas * for_link):
                    entry = per_bin.gain(workspace, k, n, antennas, columns)
                    gain[b, s, d, k, n] = entry * (reals[ROOT, k] * reals[DEVIATION, n])

        sharing = antennas // odds.shape[3]
        for group in range(odds.shape[3]):
            slope = zero
            for n in range(group * sharing, (group + 1) * sharing):
                slope += slopes[0, n]
                for d in range(count):
                    numbers(correction)[b, s, bins[d], n] = numbers(work)[0, 1, d, n]
                for d in range(count * for_link):
                    numbers(score)[b, s, bins[d], n] = numbers(work)[0, 2, d, n]
            alpha = total(slope) / (size * sharing)
            odds[b, s, 0, group] = alpha / max(1 - alpha, 1e-4)
    grids.free(work)
    grids.free(missed)
    grids.free(others)
    grids.free(elsewhere)
    return correction, odds, symbols, r, v, covariance, score, gain


@kernel
def _in_time(signal: Parts, mean: Parts, w: Numbers, odds: Numbers, gain: Numbers) -> tuple:
    """The message to the ADC. `signal` holds the correction, and gets the mean added in place."""
    fit(signal.shape, (signal, mean, w, odds, gain))
    message, variance, length = (
        grids.new_parts(signal.shape),
        grids.new_numbers(odds.shape),
        2 * signal.shape[2],
    )
    for b, s, n in grids.rows(signal):
        variance[b, s, 0, n] = odds[b, s, 0, n] * w[b, s, 0, n]
        reach, last = 1 + gain[b, s, 0, n] * odds[b, s, 0, n], signal[b, s, length, n]
        for m in range(0, length, WIDTH):
            at = b, s, m, n
            correction = signal[at] if m + WIDTH < length else last
            signal[at], message[at] = mean[at] + correction, mean[at] + reach * correction
    return message, variance


def extrinsic(channel: Channel, from_adc: Message, from_symbols: Message, gain: Value = 1.0) -> Fit:
    c, for_link = channel, channel.rotation is not None and channel.for_link
    model = c.bins, c.response, c.interference, c.pilots, c.mismatch, c.turns, c.fitted
    spectrum = _to_frequency(c, from_adc.mean)
    found = _in_frequency(spectrum, *model, from_adc.variance, *from_symbols, for_link)
    correction, odds, symbols, r, v = found[:5]
    signal = _to_time(c, correction)
    mean, variance = _in_time(signal, *from_adc, odds, gain)
    messages = Message(mean, variance), Message(r, v)
    return Fit(signal, symbols, *messages, spectrum, *(found[5:] if for_link else [None]))


@kernel
def _update_x(
    transformed: Parts,
    bins: Indices,
    g: Matrices,
    pilots: Parts,
    phasors: Phasors,
    data: Mask,
    gain: Matrices,
    error_gain: Real,
    prior: Complex,
) -> tuple:
    """x, and the spectrum of the signal less z, over √M."""
    (links, length, size, antennas), count, users = transformed.shape, bins.shape[0], g.shape[4]
    own, unit = (links, length, count, users), 1 / math.sqrt(size)
    fit(transformed.shape, (transformed, pilots, error_gain))
    fit(own, (prior, data, phasors))
    fit((links, length, count, antennas, users), (g,))
    fit((*own, antennas), (gain,))
    grids.check_bins(bins, size)
    symbols, rest = grids.new_complex(own), grids.new_parts(transformed.shape)
    work, zero = grids.new_complex((1, 2, count, antennas)), full(0j, g)
    errors, x = grids.scratch(1, antennas, zero), grids.scratch(1, users, zero)
    for b, s in np.ndindex((links, length)):
        for n in range(antennas):
            for m in range(0, 2 * size, WIDTH):
                rest[b, s, m, n] = (pilots[b, s, m, n] - transformed[b, s, m, n] * unit) * unit
            for d in range(count):
                numbers(work)[0, 0, d, n] = numbers(rest)[b, s, bins[d], n]
        for d in range(0, count, WIDTH):
            for k in range(users):
                x[0, k] = prior[b, s, d, k] * phasors[b, s, 0, k]
            for n in range(antennas):
                error = work[0, 0, d, n] * (-1 / unit)
                for k in range(users):
                    error -= g[b, s, d, n, k] * x[0, k]
                errors[0, n] = error
            for k in range(users):
                estimate = x[0, k]
                for n in range(antennas):
                    estimate += gain[b, s, d, k, n] * errors[0, n]
                x[0, k] = estimate * data[b, s, d, k]
                symbols[b, s, d, k] = x[0, k] * phasors[b, s, 0, k].conjugate()
            for n in range(antennas):
                clean = zero
                for k in range(users):
                    clean += g[b, s, d, n, k] * x[0, k]
                work[0, 1, d, n] = work[0, 0, d, n] + clean * unit
        inexact = _any(error_gain, b, s, size)
        for n in range(antennas):
            for d in range(count):
                numbers(rest)[b, s, bins[d], n] = numbers(work)[0, 1, d, n]
            for m in range(size * inexact):
                numbers(rest)[b, s, m, n] *= 1 - numbers(error_gain)[b, s, m, n]
    grids.free(work)
    return symbols, rest


def update_x(solver: Solver, b: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    c = solver.channel
    model = c.bins, c.response, c.pilots, c.turns, c.data, solver.gain, solver.lean
    x, rest = _update_x(_to_frequency(c, z), *model, b)
    return x, _to_time(c, rest).add_(z)


@kernel
def _in_double(
    g: Matrices128,
    w: Real64,
    r: Complex128,
    mean: Complex128,
    lam: Real64,
    least: float,
    filters: bool,
) -> tuple:
    """`to_symbols` of the `posterior`, or else the Wiener filter."""
    links, length = max(g.shape[0], w.shape[0], r.shape[0]), max(g.shape[1], w.shape[1], r.shape[1])
    count, antennas, users = g.shape[2:]
    own = links, length, count, users
    fit((links, length, count, antennas, users), (g,))
    fit((links, length, count, antennas), (w, r))
    fit(own, (mean, lam))
    means, variances = _new_complex128(own), _new_real64(own)
    gains = _new_matrices128((*own, antennas * filters))
    workspace = per_bin.workspace_for(antennas, users, g)
    h, _, _, inverse, vectors, reals = workspace
    for b, s in np.ndindex((links, length)):
        for d in range(0, count, WIDTH):
            for n in range(antennas):
                reals[NOISE, n], vectors[ERROR, n] = maximum(w[b, s, d, n], 1e-300), r[b, s, d, n]
            for k in range(users):
                vectors[MOVE, k], reals[ROOT, k] = mean[b, s, d, k], sqrt(lam[b, s, d, k])
            per_bin.whiten(workspace, g, (b, s, d), antennas, users, users)
            if not filters:
                per_bin.posterior(workspace, antennas, users, 0.0)
                for k in range(users):
                    at, move = (b, s, d, k), vectors[MOVE, k] * reals[ROOT, k]
                    message = per_bin.to_symbol(mean[at], lam[at], move, reals[SHARE, k], least)
                    means[at], variances[at] = message
                continue
            per_bin.invert(workspace, antennas, users, 0.0)
            for i, m in np.ndindex((min(antennas, users), max(antennas, users))):
                entry = full(0j, g)
                for j in range(min(antennas, users)):
                    entry += inverse[i, j] * h[j, m]
                n, k = (i, m) if antennas < users else (m, i)
                gains[b, s, d, k, n] = (conj(entry) if antennas < users else entry) / reals[
                    DEVIATION, n
                ]
    return means, variances, gains


def wiener_filter(g: Tensor, w: Tensor) -> Tensor:
    return _in_double(
        g.to(torch.cdouble), w.double().expand(-1, -1, g.shape[2], -1), 0.0, 0.0, 1.0, 0.0, True
    )[2].to(g.dtype)


def in_white_noise(g: Tensor, r: Tensor, prior: Message, least: float) -> Message:
    flat = (part.reshape(1, 1, -1, part.shape[-1]) for part in (r, *prior))
    found = _in_double(g.reshape(1, 1, -1, *g.shape[-2:]), 1.0, *flat, least, False)
    return Message(*(part.reshape(prior.mean.shape) for part in found[:2]))
