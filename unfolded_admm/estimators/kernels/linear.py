"""The twins of `blocks/linear.py`.

With H = W^(-1/2) G Λ^(1/2), and S = H or Hᴴ, whichever has fewer rows, all rests on the Cholesky
factor of I + S Sᴴ. The lanes are subcarriers.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import LOADING, Channel
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.kernels.arrays import (
    COMPLEX,
    INDEX,
    REAL,
    Array,
    four,
    packed,
    small,
    transform,
    unless_zero,
    unpacked,
    zeros,
)
from unfolded_admm.estimators.kernels.grids import numbers, parts, scratch, tiles
from unfolded_admm.estimators.kernels.jit import inlined, kernel
from unfolded_admm.estimators.kernels.lanes import (
    WIDTH,
    conj,
    full,
    inner,
    maximum,
    power,
    sqrt,
    total,
    where,
)
from unfolded_admm.estimators.kernels.values import DUAL_GAIN, OUTPUT_STEP

_ERROR, _MOVE, _WORK = range(3)  # rows of `vectors`
_NOISE, _DEVIATION, _ROOT, _RIDGE, _EXPLAINED, _SHARE = range(6)  # rows of `reals`


@inlined
def _room(antennas: int, users: int, like: Any) -> Any:
    """S, S Sᴴ, the factor's inverse T, Tᴴ T, `vectors` and `reals`."""
    short, long, zero = min(antennas, users), max(antennas, users), full(0j, like)
    gram, factor = scratch(short, short, zero), scratch(short, short, zero)
    inverse = scratch(short, short, zero)
    return (
        scratch(short, long, zero),
        gram,
        factor,
        inverse,
        scratch(3, long, zero),
        scratch(6, long, zero.real),
    )


@inlined
def _invert(room: Any, antennas: int, users: int, loading: float) -> None:
    h, gram, factor, inverse, _, reals = room
    short, trace = min(antennas, users), full(0.0, h)
    for i in range(short):
        for j in range(i + 1):
            product = full(0j, h)
            for m in range(max(antennas, users)):
                product += h[i, m] * conj(h[j, m])
            gram[j, i], gram[i, j] = conj(product), product
        trace += gram[i, i].real * reals[_NOISE, i]
    for j in range(short):
        reals[_RIDGE, j] = 1 + loading * (
            trace / reals[_NOISE, j] if antennas < users else gram[j, j].real
        )
        pivot = gram[j, j].real + reals[_RIDGE, j]
        for m in range(j):
            pivot -= power(factor[j, m])
        factor[j, j] = unit = 1 / sqrt(maximum(pivot, 1))
        for i in range(j + 1, short):
            product = gram[i, j]
            for m in range(j):
                product -= factor[i, m] * conj(factor[j, m])
            factor[i, j] = product * unit
    for j in range(short):
        for i in range(j + 1, short):
            product = full(0j, h)
            for m in range(j, i):
                product -= factor[i, m] * factor[m, j]
            factor[i, j] = product * factor[i, i].real
    for i in range(short):
        for j in range(i + 1):
            product = full(0j, h)
            for m in range(i, short):
                product += conj(factor[m, i]) * factor[m, j]
            inverse[j, i], inverse[i, j] = conj(product), product


@inlined
def _posterior(room: Any, antennas: int, users: int, loading: float) -> None:
    """From S and the whitened error, the whitened move and residual, and the slopes of G x and x.

    S becomes T S.
    """
    h, gram, factor, inverse, vectors, reals = room
    wide, short, long = antennas < users, min(antennas, users), max(antennas, users)
    _invert(room, antennas, users, loading)
    for i in range(short):
        product = vectors[_ERROR, i] if wide else full(0j, h)
        for m in range(0 if wide else long):
            product += h[i, m] * vectors[_ERROR, m]
        vectors[_WORK, i] = product
    for i in range(short):
        solved, slope = full(0j, h), full(0.0, h)
        for j in range(short):
            solved += inverse[i, j] * vectors[_WORK, j]
            slope += inner(gram[i, j], inverse[i, j])
        rest = reals[_RIDGE, i] * inverse[i, i].real
        reals[_EXPLAINED if wide else _SHARE, i] = where(rest < 0.5, 1 - rest, slope)
        vectors[_ERROR if wide else _MOVE, i] = solved
    for m in range(long):
        back, slope = full(0j, h), full(0.0, h)
        for i in range(short - 1, -1, -1):
            back += conj(h[i, m]) * vectors[_ERROR if wide else _MOVE, i]
            product = h[i, m] * factor[i, i].real
            for j in range(i):
                product += factor[i, j] * h[j, m]
            h[i, m], slope = product, slope + power(product)
        reals[_SHARE if wide else _EXPLAINED, m] = slope
        vectors[_MOVE if wide else _ERROR, m] = back if wide else vectors[_ERROR, m] - back
    for i in range(short * wide):
        vectors[_ERROR, i] *= reals[_RIDGE, i]


@inlined
def _whiten(room: Any, g: Any, at: Any, antennas: int, users: int) -> None:
    """From r, W and Λ^(1/2) in the room, and the prior's mean in its `_MOVE`."""
    (h, _, _, _, vectors, reals), (b, s, t) = room, at
    for n in range(antennas):
        reals[_DEVIATION, n] = sqrt(reals[_NOISE, n])
        unit, error = 1 / reals[_DEVIATION, n], vectors[_ERROR, n]
        for k in range(users):
            entry = g[b, s, n, k, t]
            error -= entry * vectors[_MOVE, k]
            entry *= unit * reals[_ROOT, k]
            if antennas < users:
                h[n, k] = entry
            else:
                h[k, n] = conj(entry)
        vectors[_ERROR, n] = error * unit


@inlined
def _to_symbols(b: Any, lam: Any, move: Any, share: Any, least: float) -> Any:
    share = maximum(share, lam * (least / 100))
    unit = 1 / share
    return b + move * unit, maximum(1 - share, least) * lam * unit


@kernel
def extrinsic(
    live: Array,
    length: int,
    bins: Array,
    response: Array,
    pilots: Array,
    mismatch: Array,
    turns: Array,
    fitted: Array,
    w: Array,
    from_symbols: Array,
    from_variance: Array,
    spectrum: Array,
    correction: Array,
    on_data: Array,
    noise: Array,
    symbols: Array,
    to_symbols: Array,
    to_variance: Array,
    odds: Array,
    covariance: Array,
) -> None:
    """The part in frequency. `spectrum` and all after it are written;

    `mismatch` may be empty where it is 0, and `covariance` where it is not wanted.
    """
    antennas, users, unit = response.shape[2], response.shape[3], 1 / math.sqrt(length)
    g, known, missed, variance = tiles(response), parts(pilots), tiles(mismatch), numbers(w)
    out_parts = parts(correction)
    heard, out, r, noises = parts(spectrum), tiles(correction), tiles(on_data), tiles(noise)
    b_of, lam_of = tiles(from_symbols), tiles(from_variance)
    x, turn = tiles(symbols), numbers(turns)
    seen, doubt = tiles(to_symbols), tiles(to_variance)
    covariances, miss = tiles(covariance), numbers(mismatch)
    room, zero = _room(antennas, users, g), full(0.0, g)
    h, _, _, inverse, vectors, reals = room
    slopes = scratch(1, antennas, zero)
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        if not live[b, s]:
            continue
        unfitted = 1 - numbers(fitted)[b, 0, 0]
        for n in range(antennas):
            slopes[0, n] = zero
            for t in range(2 * spectrum.shape[3] // WIDTH):
                heard[b, s, n, t] = value = heard[b, s, n, t] * unit
                out_parts[b, s, n, t] = (known[b, s, n, t] - value) * unit
            for d in range(len(bins)):
                on_data[n, d] = correction[b, s, n, bins[d]]
            for d in range(len(bins) * (mismatch.size > 0)):
                noise[n, d] = miss[b, s, n, bins[d]]

        for t in range(on_data.shape[1] // WIDTH):
            for n in range(antennas):
                reals[_NOISE, n] = noises[n, t] + variance[b, s, n]
                vectors[_ERROR, n] = r[n, t] * (-1 / unit)
            for k in range(users):
                vectors[_MOVE, k] = b_of[b, s, k, t] * turn[b, s, k]
                reals[_ROOT, k] = sqrt(lam_of[b, s, k, t])
            _whiten(room, g, (b, 0, t), antennas, users)
            _posterior(room, antennas, users, LOADING)
            energy, most = zero, 2 * antennas + 6
            for n in range(antennas):
                energy += power(vectors[_ERROR, n])
            limit = most * unit / maximum(energy, most)
            for n in range(antennas):
                lean = noises[n, t] / reals[_NOISE, n]
                r[n, t] = vectors[_ERROR, n] * (
                    reals[_DEVIATION, n] * limit * (unfitted * lean - 1)
                )
                slopes[0, n] += (1 - lean) * reals[_EXPLAINED, n]
            for k in range(users):
                at = (b, s, k, t)
                move = vectors[_MOVE, k] * reals[_ROOT, k] * turn[b, s, k].conjugate()
                x[at] = b_of[at] + move
                seen[at], doubt[at] = _to_symbols(
                    b_of[at], lam_of[at], move, reals[_SHARE, k], 1e-6
                )
                for j in range(users * (covariance.size > 0)):
                    entry = (
                        inverse[k, j] if antennas >= users else full(1 + 0j if k == j else 0j, g)
                    )
                    for n in range(antennas * (antennas < users)):
                        entry -= conj(h[n, k]) * h[n, j]
                    covariances[b, s, k, j, t] = entry * (reals[_ROOT, k] * reals[_ROOT, j])

        sharing = antennas // w.shape[2]
        for group in range(w.shape[2]):
            alpha = 0.0
            for n in range(group * sharing, (group + 1) * sharing):
                slope = slopes[0, n]
                for t in range(mismatch.shape[3] // WIDTH):
                    lean = missed[b, s, n, t] / (variance[b, s, n] + missed[b, s, n, t])
                    out[b, s, n, t] *= 1 - unfitted * lean
                    slope += lean
                alpha += total(slope) / (length * sharing)
                for d in range(len(bins)):
                    correction[b, s, n, bins[d]] = on_data[n, d]
            odds[b, s, group] = alpha / max(1 - alpha, 1e-4)


class Step:
    """A channel's arrays, and room for `extrinsic`. `shape` is that of the ADC's variances."""

    def __init__(self, c: Channel, shape: tuple[int, ...]) -> None:
        (count, antennas, users), self.size = c.response.shape[-3:], c.pilots.shape[-2]
        self.noise_power, self.odds = small(c.noise_power), np.empty(shape, REAL)
        self.rotation = None if c.rotation is None else packed(c.rotation)
        self._room = zeros(antennas, count, dtype=COMPLEX), zeros(antennas, count)
        rows = users * (c.rotation is not None)
        self.covariance = np.empty((*shape[:2], rows, users, self._room[0].shape[1]), COMPLEX)
        self._channel = (
            *(c.bins.numpy().astype(INDEX), packed(c.response, 2), four(packed(c.pilots))),
            *(unless_zero(c.mismatch), small(c.turns, COMPLEX), small(c.fitted)),
        )

    def __call__(
        self, live: Array, heard: Array, w: Array, prior: Any, symbols: Array, seen: Any
    ) -> tuple[Array, Array]:
        """The spectrum, on a slot, and the correction in frequency. Writes `symbols` and `seen`."""
        spectrum = transform(
            heard if self.rotation is None else heard * self.rotation.conj(), self.size
        )
        correction = spectrum if self.rotation is None else np.empty_like(spectrum)
        extrinsic(
            *(live, self.size, *self._channel, w, *prior, spectrum, correction, *self._room),
            *(symbols, *seen, self.odds, self.covariance),
        )
        return spectrum, correction


def detected(channel: Channel, from_adc: Message, from_symbols: Message) -> Message:
    w, prior = small(from_adc.variance), tuple(map(packed, from_symbols))
    seen, live = tuple(map(np.empty_like, prior)), np.ones(w.shape[:2], np.int64)
    Step(channel, w.shape)(live, packed(from_adc.mean), w, prior, np.empty_like(prior[0]), seen)
    return Message(*(unpacked(array, len(channel.bins)) for array in seen))


@kernel
def to_adc(
    live: Array,
    correction: Array,
    from_adc: Array,
    w: Array,
    odds: Array,
    v: Array,
    message: Array,
    variance: Array,
    signal: Array,
) -> None:
    """The part in time, and the layer's share in the output."""
    c, heard, out = parts(correction), parts(from_adc), parts(message)
    estimate, own = parts(signal), numbers(odds)
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        for group in range(w.shape[2] * live[b, s]):
            variance[b, s, group] = odds[b, s, group] * w[b, s, group]
        for n in range(signal.shape[2] * live[b, s]):
            reach, step = 1 + v[DUAL_GAIN, 0, row] * own[b, s, n], v[OUTPUT_STEP, 0, row]
            for t in range(2 * signal.shape[3] // WIDTH):
                at = b, s, n, t
                mean, move = heard[at], c[at]
                out[at] = mean + reach * move
                estimate[at] += step * (mean + move - estimate[at])


@kernel
def _exact_step(
    response: Array,
    noise: Array,
    heard: Array,
    prior: Array,
    variance: Array,
    least: float,
    seen: Array,
    doubt: Array,
    gain: Array,
) -> None:
    """In float64: `to_symbols` of the `posterior`, or the Wiener filter if `gain` has room."""
    antennas, users = response.shape[2], response.shape[3]
    g, w, r = tiles(response), tiles(noise), tiles(heard)
    b_of, lam_of = tiles(prior), tiles(variance)
    room, means = _room(antennas, users, g), tiles(seen)
    variances, gains = tiles(doubt), tiles(gain)
    h, _, _, inverse, vectors, reals = room
    for b in range(len(noise)):
        for t in range(response.shape[4] // WIDTH):
            for n in range(antennas):
                reals[_NOISE, n], vectors[_ERROR, n] = maximum(w[b, n, t], 1e-300), r[b, n, t]
            for k in range(users):
                vectors[_MOVE, k], reals[_ROOT, k] = b_of[b, k, t], sqrt(lam_of[b, k, t])
            _whiten(room, g, (b, 0, t), antennas, users)
            if gain.size == 0:
                _posterior(room, antennas, users, 0.0)
                for k in range(users):
                    at, move = (b, k, t), vectors[_MOVE, k] * reals[_ROOT, k]
                    means[at], variances[at] = _to_symbols(
                        b_of[at], lam_of[at], move, reals[_SHARE, k], least
                    )
                continue
            _invert(room, antennas, users, 0.0)
            for i in range(min(antennas, users)):
                for m in range(max(antennas, users)):
                    entry = full(0j, g)
                    for j in range(min(antennas, users)):
                        entry += inverse[i, j] * h[j, m]
                    n, k = (i, m) if antennas < users else (m, i)
                    gains[b, k, n, t] = (conj(entry) if antennas < users else entry) / reals[
                        _DEVIATION, n
                    ]


def _flat(values: Tensor, batch: Any, after: int = 1) -> Array:
    """In float64, with one batch axis."""
    dtype = np.complex128 if values.is_complex() else np.float64
    array = packed(values, after, dtype)
    own = array.shape[-1 - after :]
    return np.broadcast_to(array, (*batch, *own)).astype(dtype, order="C").reshape(-1, *own)


def wiener_filter(g: Tensor, w: Tensor) -> Tensor:
    batch, (length, antennas, users) = np.broadcast_shapes(g.shape[:-3], w.shape[:-2]), g.shape[-3:]
    gain = zeros(math.prod(batch), users, antennas, length, dtype=np.complex128)
    nothing = zeros(1, 1, length, dtype=np.complex128)
    noise, ones = _flat(w.expand(*w.shape[:-2], length, -1), batch), nothing.real + 1
    _exact_step(
        _flat(g, batch, 2)[:, None], noise, nothing, nothing, ones, 0.0, nothing, ones, gain
    )
    return unpacked(gain.astype(COMPLEX).reshape(*batch, *gain.shape[1:]), length, 2).to(g.dtype)


def in_white_noise(g: Tensor, r: Tensor, prior: Message, least: float) -> Message:
    batch, length = g.shape[:-3], g.shape[-3]
    b, lam = (_flat(part, batch) for part in prior)
    seen, doubt = np.empty_like(b), np.empty_like(lam)
    no_gain = zeros(0, 0, 0, 0, dtype=np.complex128)
    noise = np.ones((len(b), 1, b.shape[-1]))
    _exact_step(
        _flat(g, batch, 2)[:, None], noise, _flat(r, batch), b, lam, least, seen, doubt, no_gain
    )
    return Message(
        *(torch.from_numpy(a).view(*batch, *a.shape[1:])[..., :length].mT for a in (seen, doubt))
    )
