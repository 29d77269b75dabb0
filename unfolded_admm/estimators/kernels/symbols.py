"""The twins of `blocks/symbols.py`."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import symbols as plain
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.symbols import LEAST_LOGIT, Alphabet
from unfolded_admm.estimators.kernels.arrays import COMPLEX, REAL, Array, packed, unpacked, zeros
from unfolded_admm.estimators.kernels.elementary import exp, log
from unfolded_admm.estimators.kernels.grids import numbers, scratch, tiles
from unfolded_admm.estimators.kernels.jit import inlined, kernel
from unfolded_admm.estimators.kernels.lanes import (
    WIDTH,
    complex_of,
    full,
    inner,
    maximum,
    minimum,
    power,
    sqrt,
    where,
)
from unfolded_admm.estimators.kernels.values import (
    RHO_SYMBOL,
    SYMBOL_GAIN,
    SYMBOL_STEP,
    TEMPERATURE,
)

_NO_PRIOR = zeros(1, 1, 1, 0, WIDTH)


@lru_cache(64)
def table(constellation: Alphabet) -> tuple[Array, Array]:
    """Each user's points by part and label [K, 2, P], and its (parts, bits of each) [K, 2].

    A QAM has a real and an imaginary part, other points have one part, and a Gaussian has none.
    """
    each, like = constellation.each, torch.zeros(1)
    parts = [[] if c.gaussian else plain.parts_of(c, like) for c in each]
    most = max((len(values) for own in parts for values, _ in own), default=1)
    points = np.zeros((len(each), 2, most), COMPLEX)
    for user, own in enumerate(parts):
        for part, (values, _) in enumerate(own):
            points[user, part, : len(values)] = values.numpy() * 1j**part
    sizes = [(len(own), c.bits // max(len(own), 1)) for c, own in zip(each, parts, strict=True)]
    return points, np.array(sizes, REAL)


def packed_prior(prior: Tensor | None) -> Array:
    return _NO_PRIOR if prior is None else packed(prior, 2)


@inlined
def _logit(r: Any, sharpness: Any, point: complex, label: int, part: int, own: Any) -> Any:
    prior, b, s, k, t, parts, bits, has_prior = own
    logit = (2 * inner(r, point) - (point.real**2 + point.imag**2)) * sharpness
    for bit in range(bits * has_prior):
        if label >> bits - 1 - bit & 1:
            logit += prior[b, s, k, part + parts * bit, t]
    return logit


@inlined
def _tanh(x: Any) -> Any:
    """tanh x, and 1 - tanh² x."""
    fall = exp(maximum(-2 * abs(x), LEAST_LOGIT))
    share = 1 / (1 + fall)
    return where(x < 0, fall - 1, 1 - fall) * share, 4 * fall * share * share


@inlined
def belief(r: Any, variance: Any, alphabet: Any, b: int, s: int, k: int, t: int) -> Any:
    """`posterior` on one tile. `alphabet` is what `opened` gave."""
    points, sizes, prior, has_prior = alphabet
    parts, bits, sharpness = int(sizes[k, 0]), int(sizes[k, 1]), 1 / variance
    if parts == 0:
        return r / (1 + variance), 1 / (1 + sharpness)
    if parts == 2 and bits == 1:
        x = r * (math.sqrt(2) * sharpness)
        if has_prior:
            x -= 0.5 * complex_of(prior[b, s, k, 0, t], prior[b, s, k, 1, t])
        (real, real_spread), (imag, imag_spread) = _tanh(x.real), _tanh(x.imag)
        return complex_of(real, imag) * math.sqrt(0.5), 0.5 * (real_spread + imag_spread)
    own, mean, spread = (prior, b, s, k, t, parts, bits, has_prior), full(0j, r), full(0.0, r)
    for part in range(parts):
        top, best = full(-math.inf, r), full(0j, r)
        for label in range(1 << bits):
            logit = _logit(r, sharpness, points[k, part, label], label, part, own)
            top, best = maximum(top, logit), where(top < logit, points[k, part, label], best)
        # Moments about the likeliest point keep a small variance exact.
        mass, move, square = full(0.0, r), full(0j, r), full(0.0, r)
        for label in range(1 << bits):
            logit = _logit(r, sharpness, points[k, part, label], label, part, own)
            chance, gap = exp(maximum(logit - top, LEAST_LOGIT)), points[k, part, label] - best
            mass, move, square = mass + chance, move + chance * gap, square + chance * power(gap)
        share = 1 / mass
        mean += best + move * share
        spread += square * share - power(move * share)
    return mean, spread


@inlined
def opened(points: Array, sizes: Array, prior: Array) -> Any:
    return numbers(points), numbers(sizes), tiles(prior), prior.size > 0


@kernel
def extrinsic(
    live: Array,
    to_symbols: Array,
    to_variance: Array,
    distortion: Array,
    points: Array,
    sizes: Array,
    prior: Array,
    data: Array,
    v: Array,
    from_symbols: Array,
    from_variance: Array,
) -> None:
    """`symbol_block` and its damping. The last two arrays are written."""
    alphabet, deltas, sent = opened(points, sizes, prior), numbers(distortion), tiles(data)
    seen, doubt = tiles(to_symbols), tiles(to_variance)
    old, old_variance = tiles(from_symbols), tiles(from_variance)
    # Short loops, one after another, let the processor overlap their long chains of divisions.
    count = to_symbols.shape[3] // WIDTH
    means, spreads = scratch(1, count, full(0j, old)), scratch(1, count, full(0.0, old))
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        for k in range(to_symbols.shape[2] * live[b, s]):
            delta = deltas[b, s, k]
            kept = max(1 - delta, 1e-3)
            root, shrink = math.sqrt(kept), kept / v[RHO_SYMBOL, k, row]
            for t in range(count):
                at = b, s, k, t
                r = seen[at] * (1 / root)
                variance = (doubt[at] * v[TEMPERATURE, k, row] + delta) * (1 / kept)
                (means[0, t], spreads[0, t]) = belief(r, variance, alphabet, b, s, k, t)
            for t in range(count):
                at, mean, spread = (b, s, k, t), means[0, t], spreads[0, t]
                r = seen[at] * (1 / root)
                variance = (doubt[at] * v[TEMPERATURE, k, row] + delta) * (1 / kept)
                ratio = minimum(spread / maximum(variance - spread, 0.2 * variance), 4)
                means[0, t] = (mean + v[SYMBOL_GAIN, k, row] * ratio * (mean - r)) * (
                    root * sent[at]
                )
                spreads[0, t] = ((ratio * variance + 1e-7) * shrink + delta) * sent[at] + 1e-7 * (
                    1 - sent[at]
                )
            for t in range(count):
                at, mean, lam = (b, s, k, t), means[0, t], spreads[0, t]
                odds = v[SYMBOL_STEP, k, row] * sqrt(sqrt(old_variance[at] / lam))
                rest = 1 / (1 + odds)
                old[at] += odds * rest * (mean - old[at])
                old_variance[at] = (old_variance[at] + odds * lam) * rest


@kernel
def moments(
    seen: Array,
    variance: Array,
    points: Array,
    sizes: Array,
    prior: Array,
    out: Array,
    spread: Array,
) -> None:
    alphabet, r, doubt = opened(points, sizes, prior), tiles(seen), tiles(variance)
    means, spreads = tiles(out), tiles(spread)
    for b in range(out.shape[0]):
        for s in range(out.shape[1]):
            for k in range(out.shape[2]):
                for t in range(out.shape[3] // WIDTH):
                    at = b, s, k, t
                    means[at], spreads[at] = belief(
                        r[at], maximum(doubt[at], 1e-30), alphabet, b, s, k, t
                    )


@kernel
def _ratios(
    seen: Array, variance: Array, points: Array, sizes: Array, prior: Array, out: Array
) -> None:
    point, size, priors, has_prior = opened(points, sizes, prior)
    means, doubt, ratios = tiles(seen), tiles(variance), tiles(out)
    zero = full(0.0, doubt)
    logits, sides = scratch(1, points.shape[2], zero), scratch(1, 2, zero)
    for index in range(seen.size // WIDTH):
        row, t = divmod(index, seen.shape[3] // WIDTH)
        row, k = divmod(row, seen.shape[2])
        b, s = divmod(row, seen.shape[1])
        parts, bits, sharpness = int(size[k, 0]), int(size[k, 1]), 1 / doubt[b, s, k, t]
        own = priors, b, s, k, t, parts, bits, has_prior
        for part in range(parts):
            for label in range(1 << bits):
                logits[0, label] = _logit(
                    means[b, s, k, t], sharpness, point[k, part, label], label, part, own
                )
            for bit in range(bits):
                for value in range(2):
                    top, mass = full(-math.inf, zero), zero
                    for label in range(1 << bits):
                        if label >> bits - 1 - bit & 1 == value:
                            top = maximum(top, logits[0, label])
                    for label in range(1 << bits):
                        if label >> bits - 1 - bit & 1 == value:
                            mass += exp(maximum(logits[0, label] - top, LEAST_LOGIT))
                    sides[0, value] = top + log(mass)
                at = b, s, k, part + parts * bit, t
                ratios[at] = sides[0, 1] - sides[0, 0] - (priors[at] if has_prior else zero)


def _arguments(seen: Message, constellation: Alphabet, prior: Tensor | None) -> list[Array]:
    """For any batch axes before [L, K]."""
    shape = seen.mean.shape
    parts = [packed(v if v.shape == shape else v.expand(shape)) for v in seen]
    bits = packed_prior(
        None
        if prior is None
        else prior.expand(*shape, -1).reshape(-1, 1, *shape[-2:], prior.shape[-1])
    )
    return [*(part.reshape(-1, 1, *part.shape[-2:]) for part in parts), *table(constellation), bits]


def posterior(seen: Message, constellation: Alphabet, prior: Tensor | None = None) -> Message:
    arguments, (*batch, length, _) = _arguments(seen, constellation, prior), seen.mean.shape
    out = [np.empty_like(part) for part in arguments[:2]]
    moments(*arguments, *out)
    parts = (unpacked(part.reshape(*batch, *part.shape[2:]), length) for part in out)
    return Message(*(part.to(like.dtype) for part, like in zip(parts, seen, strict=True)))


def llr(seen: Message, constellation: Alphabet, prior: Tensor | None = None) -> Tensor:
    arguments, (*batch, length, users) = _arguments(seen, constellation, prior), seen.mean.shape
    out = zeros(math.prod(batch), 1, users, constellation.bits, length)
    _ratios(*arguments, out)
    return unpacked(out.reshape(*batch, *out.shape[2:]), length, 2).to(seen.variance.dtype)
