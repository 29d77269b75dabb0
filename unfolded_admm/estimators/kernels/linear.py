"""The twins of `blocks/linear.py`."""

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
from unfolded_admm.estimators.kernels.jit import kernel
from unfolded_admm.estimators.kernels.lanes import (
    WIDTH,
    conj,
    full,
    maximum,
    power,
    sqrt,
    total,
)
from unfolded_admm.estimators.kernels.posterior import (
    DEVIATION,
    ERROR,
    EXPLAINED,
    MOVE,
    NOISE,
    ROOT,
    SHARE,
    invert,
    posterior,
    room_for,
    to_symbol,
    whiten,
)
from unfolded_admm.estimators.kernels.values import DUAL_GAIN, OUTPUT_STEP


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
    room, zero = room_for(antennas, users, g), full(0.0, g)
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
                reals[NOISE, n] = noises[n, t] + variance[b, s, n]
                vectors[ERROR, n] = r[n, t] * (-1 / unit)
            for k in range(users):
                vectors[MOVE, k] = b_of[b, s, k, t] * turn[b, s, k]
                reals[ROOT, k] = sqrt(lam_of[b, s, k, t])
            whiten(room, g, (b, 0, t), antennas, users)
            posterior(room, antennas, users, LOADING)
            energy, most = zero, 2 * antennas + 6
            for n in range(antennas):
                energy += power(vectors[ERROR, n])
            limit = most * unit / maximum(energy, most)
            for n in range(antennas):
                lean = noises[n, t] / reals[NOISE, n]
                r[n, t] = vectors[ERROR, n] * (reals[DEVIATION, n] * limit * (unfitted * lean - 1))
                slopes[0, n] += (1 - lean) * reals[EXPLAINED, n]
            for k in range(users):
                at = (b, s, k, t)
                move = vectors[MOVE, k] * reals[ROOT, k] * turn[b, s, k].conjugate()
                x[at] = b_of[at] + move
                seen[at], doubt[at] = to_symbol(b_of[at], lam_of[at], move, reals[SHARE, k], 1e-6)
                for j in range(users * (covariance.size > 0)):
                    entry = (
                        inverse[k, j] if antennas >= users else full(1 + 0j if k == j else 0j, g)
                    )
                    for n in range(antennas * (antennas < users)):
                        entry -= conj(h[n, k]) * h[n, j]
                    covariances[b, s, k, j, t] = entry * (reals[ROOT, k] * reals[ROOT, j])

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
    room, means = room_for(antennas, users, g), tiles(seen)
    variances, gains = tiles(doubt), tiles(gain)
    h, _, _, inverse, vectors, reals = room
    for b in range(len(noise)):
        for t in range(response.shape[4] // WIDTH):
            for n in range(antennas):
                reals[NOISE, n], vectors[ERROR, n] = maximum(w[b, n, t], 1e-300), r[b, n, t]
            for k in range(users):
                vectors[MOVE, k], reals[ROOT, k] = b_of[b, k, t], sqrt(lam_of[b, k, t])
            whiten(room, g, (b, 0, t), antennas, users)
            if gain.size == 0:
                posterior(room, antennas, users, 0.0)
                for k in range(users):
                    at, move = (b, k, t), vectors[MOVE, k] * reals[ROOT, k]
                    means[at], variances[at] = to_symbol(
                        b_of[at], lam_of[at], move, reals[SHARE, k], least
                    )
                continue
            invert(room, antennas, users, 0.0)
            for i in range(min(antennas, users)):
                for m in range(max(antennas, users)):
                    entry = full(0j, g)
                    for j in range(min(antennas, users)):
                        entry += inverse[i, j] * h[j, m]
                    n, k = (i, m) if antennas < users else (m, i)
                    entry = conj(entry) if antennas < users else entry
                    gains[b, k, n, t] = entry / reals[DEVIATION, n]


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
