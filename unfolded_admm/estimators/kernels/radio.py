"""The kernels of `blocks/radio.py`."""

from typing import Any

from torch import Tensor

from unfolded_admm.estimators.blocks.cells import Cells
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.radio import LEAST_SLOPE, Curve, Rails
from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.grids import Complex, Numbers, Phasors, fit
from unfolded_admm.estimators.kernels.simd.jit import inlined, kernel
from unfolded_admm.estimators.kernels.simd.lanes import (
    WIDTH,
    complex_of,
    conj,
    minimum,
    power,
    sqrt,
)


@inlined
def _compressed(z: Any, knee: float, first: complex, second: complex) -> Any:
    s = power(z) / (power(z) + knee)
    return z * (1 + s * (first + s * second))


@kernel
def _linearised(
    low: Complex,
    high: Complex,
    mean: Complex,
    v: Numbers,
    knees: Numbers,
    firsts: Phasors,
    seconds: Phasors,
    images: Phasors,
) -> tuple:
    fit(low.shape, (low, high, mean, v, knees, firsts, seconds, images))
    below, above = grids.new_complex(low.shape), grids.new_complex(low.shape)
    real_rail, imag_rail = grids.new_complex(low.shape), grids.new_complex(low.shape)
    for b, s, n in grids.rows(low):
        row = b, s, 0, n
        reach, image = (2 * v[row]) ** 0.5, images[row]
        knee, first, second = knees[row], firsts[row], seconds[row]
        for m in range(0, low.shape[2], WIDTH):
            at = b, s, m, n
            z = mean[at]
            right = _compressed(z + reach, knee, first, second)
            left = _compressed(z - reach, knee, first, second)
            up = _compressed(z + 1j * reach, knee, first, second)
            down = _compressed(z - 1j * reach, knee, first, second)
            # The image is linear, so it can follow the sums.
            u = 0.5 * _compressed(z, knee, first, second) + 0.125 * (right + left + up + down)
            by_real, by_imag = (right - left) * (0.5 / reach), (up - down) * (0.5 / reach)
            u += image * conj(u)
            by_real += image * conj(by_real)
            by_imag += image * conj(by_imag)
            real_row = complex_of(by_real.real, by_imag.real)
            imag_row = complex_of(by_real.imag, by_imag.imag)
            of_real = minimum(1 / sqrt(power(real_row) + LEAST_SLOPE**4), 1 / LEAST_SLOPE)
            of_imag = minimum(1 / sqrt(power(imag_row) + LEAST_SLOPE**4), 1 / LEAST_SLOPE)
            to_low, to_high = low[at] - u, high[at] - u
            below[at] = z + complex_of(to_low.real * of_real, to_low.imag * of_imag)
            above[at] = z + complex_of(to_high.real * of_real, to_high.imag * of_imag)
            real_rail[at], imag_rail[at] = real_row * of_real, imag_row * of_imag
    return below, above, real_rail, imag_rail


def linearised(cells: Cells, prediction: Message, f: Any) -> tuple[Cells, Rails]:
    if type(f) is not Curve:
        raise BufferError
    low, high, *rails = _linearised(*cells, *prediction, *f)
    return Cells(low, high), Rails(*rails)


@kernel
def _along_rails(moved: Complex, start: Complex, of_real: Complex, of_imag: Complex) -> Complex:
    fit(moved.shape, (moved, start, of_real, of_imag))
    out = grids.new_complex(moved.shape)
    for b, s, n in grids.rows(out):
        for m in range(0, out.shape[2], WIDTH):
            at = b, s, m, n
            move = moved[at] - start[at]
            out[at] = start[at] + move.real * of_real[at] + move.imag * of_imag[at]
    return out


def along_rails(moved: Tensor, start: Tensor, rails: Rails) -> Tensor:
    return _along_rails(moved, start, *rails)
