"""The kernel of `link/phases.py`."""

import math

from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.grids import Complex, Mask, Numbers, Phasors, fit, once
from unfolded_admm.estimators.kernels.simd.jit import kernel
from unfolded_admm.estimators.kernels.simd.lanes import WIDTH, conj, full, power, total
from unfolded_admm.estimators.link.phases import Clock


@kernel
def _sums(
    within: Mask, signal: Complex, v: Numbers, samples: Complex, w: Numbers, dc: Phasors
) -> Numbers:
    fit(signal.shape, (within, signal, v, samples, w, dc))
    size, out = signal.shape[2], grids.new_numbers((1, 1, 2, signal.shape[0]))
    for b in range(signal.shape[0]):
        out[0, 0, 0, b] = out[0, 0, 1, b] = 0
    for b, s, n in grids.rows(signal):
        slope = curvature = full(0.0, within)
        for m in range(0, size, WIDTH):
            time = once(2 * math.pi * (within[0, 0, m, 0] - (size - 1) / (2 * size)), m, size)
            expected = (signal[b, s, m, n] - dc[b, s, 0, n]) * time
            slope += (conj(expected) * (samples[b, s, m, n] - dc[b, s, 0, n])).imag
            curvature += power(expected)
        weight = 2 / (v[b, s, 0, n] + w[b, s, 0, n])
        out[0, 0, 0, b] += weight * total(slope)
        out[0, 0, 1, b] += weight * total(curvature)
    return out


def ici_likelihood(
    clock: Clock, expected: Message, received: Message, dc: Tensor
) -> tuple[Tensor, ...]:
    return _sums(clock.within[:, None], *expected, *received, dc)[0, 0].unbind()
