"""The kernels of `blocks/messages.py`."""

import numpy as np

from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.grids import Complex, Mask, Numbers, Parts, Real, fit
from unfolded_admm.estimators.kernels.simd.jit import inlined, kernel
from unfolded_admm.estimators.kernels.simd.lanes import WIDTH, sqrt


@inlined
def _blended(old: Parts, new: Parts, shares: Numbers) -> Parts:
    out = grids.new_parts(new.shape)
    for b, s, n in grids.rows(out):
        share = shares[b, s, 0, n]
        for m in range(0, 2 * out.shape[2], WIDTH):
            out[b, s, m, n] = old[b, s, m, n] + share * (new[b, s, m, n] - old[b, s, m, n])
    return out


@kernel
def blend(old: Parts, new: Parts, share: Numbers) -> Parts:
    fit(new.shape, (old, new, share))
    return _blended(old, new, share)


@kernel
def _damp_adc(old: Parts, before: Numbers, new: Parts, after: Numbers, step: Numbers) -> tuple:
    fit(new.shape, (old, before, new, after, step))
    shape = new.shape[0], new.shape[1], 1, max(before.shape[3], after.shape[3], step.shape[3])
    shares, variance = grids.new_numbers(shape), grids.new_numbers(shape)
    for at in np.ndindex(shape):
        odds = step[at] * before[at] / after[at]
        shares[at], variance[at] = odds / (1 + odds), (before[at] + odds * after[at]) / (1 + odds)
    mean = _blended(old, new, shares)
    grids.free(shares)
    return mean, variance


def damp_adc(old: Message, new: Message, odds: Value) -> Message:
    return Message(*_damp_adc(*old, *new, odds))


@kernel
def _damp_symbols(
    old: Complex, before: Real, new: Complex, after: Real, step: Numbers, data: Mask
) -> tuple:
    fit(old.shape, (old, before, new, after, step, data))
    mean, variance = grids.new_complex(old.shape), grids.new_real(old.shape)
    for b, s, k in grids.rows(mean):
        for d in range(0, mean.shape[2], WIDTH):
            at = b, s, d, k
            lam = after[at] * data[at] + 1e-7 * (1 - data[at])
            odds = step[b, s, 0, k] * sqrt(sqrt(before[at] / lam))
            rest = 1 / (1 + odds)
            mean[at] = old[at] + odds * rest * (new[at] * data[at] - old[at])
            variance[at] = (before[at] + odds * lam) * rest
    return mean, variance


def damp_symbols(old: Message, new: Message, odds: Value, data: Value) -> Message:
    return Message(*_damp_symbols(*old, *new, odds, data))
