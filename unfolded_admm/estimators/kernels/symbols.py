"""The kernels of `blocks/symbols.py`."""

import math
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import torch
from numba import types
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.symbols import LEAST_LOGIT, Alphabet, parts_of
from unfolded_admm.estimators.kernels.simd import grids, lanes
from unfolded_admm.estimators.kernels.simd.elementary import exp, log
from unfolded_admm.estimators.kernels.simd.grids import (
    Complex,
    Grid,
    Parts,
    Phasors,
    Real,
    Table,
    fit,
)
from unfolded_admm.estimators.kernels.simd.jit import inlined, kernel
from unfolded_admm.estimators.kernels.simd.lanes import WIDTH, full, inner, maximum, power, where
from unfolded_admm.phy.constellations import NAMES

Bits = Annotated[Any, Grid(types.float32, 5, grids.LANES)]
_new_bits = grids.allocator(Bits)


@lru_cache(64)
def _table(constellation: Alphabet) -> tuple[Tensor, Tensor]:
    """Each user's points by part and label [K, 2, P], and its (parts, bits of each) [K, 2].

    A QAM has a real and an imaginary part, other points have one part, and a Gaussian has none.
    """
    each, like = constellation.each, torch.zeros(1, dtype=torch.float)
    parts = [[] if c.gaussian else parts_of(c, like) for c in each]
    most = max((len(values) for own in parts for values, _ in own), default=1)
    points = torch.zeros(len(each), 2, most, dtype=torch.cfloat)
    for user, own in enumerate(parts):
        for part, (values, _) in enumerate(own):
            points[user, part, : len(values)] = values * 1j**part
    sizes = [(len(own), c.bits // max(len(own), 1)) for c, own in zip(each, parts, strict=True)]
    return points, torch.tensor(sizes, dtype=torch.float)


@inlined
def _logit(r: Any, sharpness: Any, point: complex, label: int, part: int, own: Any) -> Any:
    prior, (b, s, d, k), parts, bits, has_prior = own
    logit = (2 * inner(r, point) - (point.real**2 + point.imag**2)) * sharpness
    for bit in range(bits * has_prior):
        if label >> bits - 1 - bit & 1:
            logit += prior[b, s, d, k, part + parts * bit]
    return logit


@inlined
def _qpsk(x: Any) -> Any:
    """Each part is tanh of that of x, over √2."""
    real, imag = (
        exp(maximum(-2 * abs(x.real), LEAST_LOGIT)),
        exp(maximum(-2 * abs(x.imag), LEAST_LOGIT)),
    )
    unit = 1 / ((1 + real) * (1 + imag))
    of_real, of_imag = unit * (1 + imag), unit * (1 + real)
    mean = lanes.complex_of(
        where(x.real < 0, real - 1, 1 - real) * of_real,
        where(x.imag < 0, imag - 1, 1 - imag) * of_imag,
    )
    variance = 2 * (real * of_real * of_real + imag * of_imag * of_imag)
    # The reference's 1 - |mean|² ends at this rounding error, and the damping feels that.
    return mean * math.sqrt(0.5), maximum(variance, 2.0**-24)


@inlined
def _belief(r: Any, variance: Any, points: Any, own: Any) -> Any:
    _, (_, _, _, k), parts, bits, _ = own
    sharpness = 1 / variance
    if parts == 0:
        return r / (1 + variance), 1 / (1 + sharpness)
    mean, spread = full(0j, r), full(0.0, r)
    for part in range(parts):
        top, best = full(-math.inf, r), full(0j, r)
        for label in range(1 << bits):
            logit = _logit(r, sharpness, points[0, k, part, label], label, part, own)
            top, best = maximum(top, logit), where(top < logit, points[0, k, part, label], best)
        # Moments about the likeliest point keep a small variance exact.
        mass, move, square = full(0.0, r), full(0j, r), full(0.0, r)
        for label in range(1 << bits):
            logit = _logit(r, sharpness, points[0, k, part, label], label, part, own)
            chance, gap = exp(maximum(logit - top, LEAST_LOGIT)), points[0, k, part, label] - best
            mass, move, square = mass + chance, move + chance * gap, square + chance * power(gap)
        share = 1 / mass
        mean += best + move * share
        spread += square * share - power(move * share)
    return mean, spread


@inlined
def _check(r: Complex, v: Real, sizes: Table, prior: Bits, bits: int) -> None:
    fit(r.shape, (r, v))
    fit((*r.shape, bits), (prior,))
    if sizes.shape[0] not in (1, r.shape[3]):
        raise BufferError


@kernel
def _posterior(r: Complex, v: Real, points: Phasors, sizes: Table, prior: Bits, bits: int) -> tuple:
    _check(r, v, sizes, prior, bits)
    mean, variance = grids.new_complex(r.shape), grids.new_real(r.shape)
    for b, s, k in grids.rows(r):
        parts, width, has_prior = int(sizes[k, 0]), int(sizes[k, 1]), prior.shape[2] > 0
        qpsk = parts == 2 and width == 1
        for d in range(0, r.shape[2] * qpsk, WIDTH):
            x = r[b, s, d, k] * (math.sqrt(2) / maximum(v[b, s, d, k], 1e-30))
            mean[b, s, d, k], variance[b, s, d, k] = _qpsk(
                x - 0.5 * lanes.complex_of(prior[b, s, d, k, 0], prior[b, s, d, k, 1])
            )
        for d in range(0, r.shape[2] * (not qpsk), WIDTH):
            at = b, s, d, k
            own = prior, at, parts, width, has_prior
            mean[at], variance[at] = _belief(r[at], maximum(v[at], 1e-30), points, own)
    return mean, variance


def posterior(seen: Message, constellation: Alphabet, prior: Tensor | None = None) -> Message:
    return Message(*_posterior(*seen, *_table(constellation), prior, constellation.bits))


@kernel
def _llr(r: Complex, v: Real, points: Phasors, sizes: Table, prior: Bits, most: int) -> Bits:
    _check(r, v, sizes, prior, most)
    out, zero = _new_bits((*r.shape, most)), full(0.0, v)
    logits, sides = grids.scratch(1, points.shape[3], zero), grids.scratch(1, 2, zero)
    for b, s, k in grids.rows(r):
        parts, bits = int(sizes[k, 0]), int(sizes[k, 1])
        for d in range(0, r.shape[2], WIDTH):
            own, sharpness = (
                (prior, (b, s, d, k), parts, bits, prior.shape[2] > 0),
                1 / v[b, s, d, k],
            )
            for bit in range(parts * bits, most):
                out[b, s, d, k, bit] = zero
            for part, bit in np.ndindex((parts, bits)):
                for label in range((bit == 0) << bits):
                    point = points[0, k, part, label]
                    logits[0, label] = _logit(r[b, s, d, k], sharpness, point, label, part, own)
                for value in range(2):
                    top, mass = full(-math.inf, zero), zero
                    for label in range(1 << bits):
                        if label >> bits - 1 - bit & 1 == value:
                            top = maximum(top, logits[0, label])
                    for label in range(1 << bits):
                        if label >> bits - 1 - bit & 1 == value:
                            mass += exp(maximum(logits[0, label] - top, LEAST_LOGIT))
                    sides[0, value] = top + log(mass)
                at = b, s, d, k, part + parts * bit
                out[at] = sides[0, 1] - sides[0, 0] - prior[at]
    return out


def llr(seen: Message, constellation: Alphabet, prior: Tensor | None = None) -> Tensor:
    return _llr(*seen, *_table(constellation), prior, constellation.bits)


@kernel
def _nearest(values: Parts, count: int, spacing: float) -> Parts:
    """Of `count` evenly spaced levels."""
    fit(values.shape, (values,))
    out = grids.new_parts(values.shape)
    for b, s, k in grids.rows(out):
        for d in range(0, 2 * out.shape[2], WIDTH):
            part = values[b, s, d, k]
            found = tie = full(0.0, part)
            for level in range(1, count):
                middle, half = (level - count / 2) * spacing, spacing / 2
                found += where(part < middle, -half, where(-part < -middle, half, tie))
            out[b, s, d, k] = found
    return out


def nearest(values: Tensor, constellation: Any) -> Tensor:
    name = getattr(constellation, "name", "")
    if name not in NAMES or not (name == "qpsk" or name.endswith("qam")):
        raise BufferError
    return _nearest(values, len(constellation.real_levels), constellation.spacing)
