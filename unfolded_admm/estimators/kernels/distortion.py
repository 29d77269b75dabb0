"""The kernels of `blocks/distortion.py`."""

import math

import numpy as np
from torch import Tensor

from unfolded_admm.estimators.blocks import distortion as reference
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.grids import Complex, Mask, Numbers, Real, fit, once
from unfolded_admm.estimators.kernels.simd.jit import kernel
from unfolded_admm.estimators.kernels.simd.lanes import (
    WIDTH,
    full,
    inner,
    maximum,
    minimum,
    power,
    total,
)


@kernel
def narrowing(innovation: Numbers) -> Numbers:
    factor = grids.new_numbers((*innovation.shape[:3], 1))
    for b, s, m in np.ndindex(innovation.shape[:3]):
        mean = 0.0
        for n in range(innovation.shape[3]):
            mean += innovation[b, s, m, n] / innovation.shape[3]
        factor[b, s, m, 0] = 1 / max(mean - reference.USUAL_EXCESS, 1.0)
    return factor


@kernel
def _to_points(r: Complex, v: Real, distortion: Numbers, factors: Numbers) -> tuple:
    fit(r.shape, (r, v, distortion, factors))
    mean, variance = grids.new_complex(r.shape), grids.new_real(r.shape)
    for b, s, k in grids.rows(r):
        delta, factor = distortion[b, s, 0, k], factors[b, s, 0, k]
        gain = 1 / max(1 - delta, 1e-3)
        for d in range(0, r.shape[2], WIDTH):
            mean[b, s, d, k] = r[b, s, d, k] * math.sqrt(gain)
            variance[b, s, d, k] = (v[b, s, d, k] * factor + delta) * gain
    return mean, variance


def to_points(message: Message, distortion: Tensor, factor: Value = 1.0) -> Message:
    return Message(*_to_points(*message, distortion, factor))


@kernel
def _symbol_message(
    r: Complex, v: Real, a: Complex, u: Real, gains: Numbers, rho: Numbers, distortion: Numbers
) -> tuple:
    fit(r.shape, (r, v, a, u, gains, rho, distortion))
    mean, variance = grids.new_complex(r.shape), grids.new_real(r.shape)
    for b, s, k in grids.rows(r):
        delta, gain = distortion[b, s, 0, k], gains[b, s, 0, k]
        kept = max(1 - delta, 1e-3)
        root, shrink = math.sqrt(kept), kept / rho[b, s, 0, k]
        for d in range(0, r.shape[2], WIDTH):
            at = b, s, d, k
            ratio = minimum(u[at] / maximum(v[at] - u[at], 0.2 * v[at]), 4)
            mean[at] = (a[at] + gain * ratio * (a[at] - r[at])) * root
            variance[at] = (ratio * v[at] + 1e-7) * shrink + delta
    return mean, variance


def symbol_message(
    message: Message, belief: Message, gain: Value, rho: Value, distortion: Tensor
) -> Message:
    return Message(*_symbol_message(*message, *belief, gain, rho, distortion))


@kernel
def _learn(
    old: Numbers,
    r: Complex,
    vs: Real,
    a: Complex,
    u: Real,
    data: Mask,
    factor: Numbers,
    least: Numbers,
    of_gap: float,
    of_risk: float,
    outliers: float,
) -> Numbers:
    fit(r.shape, (old, r, vs, a, u, data, factor, least))
    new = grids.new_numbers((r.shape[0], old.shape[1], 1, r.shape[3]))
    sharing, count = r.shape[1] // old.shape[1], r.shape[2]
    for b, g, k in grids.rows(new):
        delta = old[b, g, 0, k]
        kept = max(1 - delta, 1e-3)
        weights = regrets = squares = gaps = risks = variances = full(0.0, data)
        for s in range(g * sharing, (g + 1) * sharing):
            for d in range(0, count, WIDTH):
                at = b, s, d, k
                v, sent = vs[at] * factor[b, s, 0, k], once(data[at], d, count)
                reliance, risk = v / (v + delta), v / (1 + v)
                move = reliance * (a[at] * math.sqrt(kept) - r[at])
                gap, spread = move + r[at] * risk, reliance * (delta + reliance * u[at] * kept)
                weight = sent / (v + outliers * power(gap))
                term = weight * (inner(gap, move) + spread - risk)
                weights, regrets, squares = weights + weight, regrets + term, squares + term * term
                gaps, risks, variances = (
                    gaps + weight * power(gap),
                    risks + weight * risk,
                    variances + weight * v,
                )
        share = 1 / (total(weights) + 1e-30)
        regret, size = total(regrets) * share, total(gaps) * share
        mean_risk, mean_v = total(risks) * share, total(variances) * share + 1e-30
        relied, margin = mean_v / (mean_v + delta), of_gap * size
        threshold = math.sqrt(total(squares)) * share + margin + of_risk * mean_risk
        curvature = max(size - regret, 0.2 * size + 0.05 * mean_risk * relied**2 + 1e-20)
        step = max((regret - threshold * relied**3) / curvature, -1.0)
        step *= min(mean_v + delta, reference.LARGEST_UNIT)
        new[b, g, 0, k] = min(max(delta + step, least[b, g, 0, k]), 1.0)
    return new


def learn(
    distortion: Tensor,
    message: Message,
    belief: Message,
    data: Value,
    factor: Value = 1.0,
    least: Value = 0.0,
    margins: reference.Margins = reference.MARGINS,
) -> Tensor:
    return _learn(distortion, *message, *belief, data, factor, least, *margins)
