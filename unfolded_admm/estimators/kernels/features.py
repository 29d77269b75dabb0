"""The kernels of `learning/features.py`."""

import math

import numpy as np
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import Channel
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.symbols import Alphabet
from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.grids import (
    Complex,
    Indices,
    Mask,
    Matrices,
    Numbers,
    Real,
    Table,
    fit,
    once,
)
from unfolded_admm.estimators.kernels.simd.jit import inlined, kernel
from unfolded_admm.estimators.kernels.simd.lanes import WIDTH, conj, full, power, total
from unfolded_admm.estimators.learning.features import of_sizes


@inlined
def _squash(x: float, limit: float) -> float:
    return x / math.sqrt(1 + (x / limit) ** 2)


@kernel
def _conditions(
    g: Matrices, mismatch: Numbers, bins: Indices, noises: Numbers, inputs: Numbers, sizes: Table
) -> Numbers:
    (links, _, count, antennas, users), symbols = g.shape, mismatch.shape[1]
    fit((links, 1, count, antennas, users), (g,))
    fit((links, 1, 1, antennas), (noises, inputs))
    if mismatch.shape[0] not in (1, links) or bins.shape[0] != count:
        raise BufferError
    out, units = grids.new_numbers((links, symbols, 1, 8)), grids.new_numbers((1, 1, 1, antennas))
    for b in range(links):
        noise = input_power = shared = 0.0
        for n in range(antennas):
            noise += noises[b, 0, 0, n] / antennas
            input_power += inputs[b, 0, 0, n] / antennas
        for n in range(antennas):
            for other in range(n, -1, -1):
                product = full(0j, g)
                for k in range(users):
                    for d in range(0, count, WIDTH):
                        product += once(g[b, 0, d, n, k] * conj(g[b, 0, d, other, k]), d, count)
                rho = total(product)
                if other == n:
                    units[0, 0, 0, n] = 1 / math.sqrt(1.001 * rho.real + noise * mismatch.shape[2])
                    continue
                rho *= units[0, 0, 0, n] * units[0, 0, 0, other]
                for part in rho.real, rho.imag:
                    shared += (math.asin(part) - part) * part * 2 / antennas / (math.pi / 2 - 1)
        for s in range(symbols):
            error = 0.0
            for n in range(mismatch.shape[3]):
                for d in range(count):
                    error += mismatch[b, s, bins[d], n]
            out[b, s, 0, 0] = 2 * math.log(1 + sizes[0, 0] * shared)
            out[b, s, 0, 1] = math.log(input_power / noise) / 4 - 1
            out[b, s, 0, 2] = (
                math.log(error / (count * mismatch.shape[3] * input_power) + 1e-4) / 4 + 2
            )
            for f in range(5):
                out[b, s, 0, 3 + f] = sizes[0, f]
    grids.free(units)
    return out


def conditions(c: Channel, input_power: Tensor, levels: int, constellation: Alphabet) -> Tensor:
    sizes = input_power.new_tensor(of_sizes(c, levels, constellation))
    mismatch = c.mismatch.expand(-1, -1, c.pilots.shape[-2], -1)
    return _conditions(c.response, mismatch, c.bins, c.noise_power, input_power, sizes)


@kernel
def _of_messages(
    conditions: Numbers,
    noise: Numbers,
    data: Mask,
    to_adc: Numbers,
    from_adc: Numbers,
    innovation: Numbers,
    r: Complex,
    v: Real,
    prior: Complex,
    lam: Real,
) -> tuple:
    (links, symbols, count, users), first = r.shape, conditions.shape[3]
    antennas = max(to_adc.shape[3], from_adc.shape[3], noise.shape[3])
    fit(r.shape, (r, v, prior, lam, data))
    fit((links, symbols, 1, antennas), (noise, to_adc, from_adc, innovation))
    fit((links, symbols, 1, first), (conditions,))
    link, each = (
        grids.new_numbers((links, symbols, 1, first + 3)),
        grids.new_numbers((links, symbols, users, 4)),
    )
    for b, s in np.ndindex((links, symbols)):
        before = after = moved = 0.0
        for n in range(antennas):
            before += math.log(1 + to_adc[b, s, 0, n] / noise[b, s, 0, n]) / antennas
            after += math.log(from_adc[b, s, 0, n] / noise[b, s, 0, n]) / antennas
            moved += math.log(innovation[b, s, 0, n] + 0.1) / antennas
        for f in range(first):
            link[b, s, 0, f] = conditions[b, s, 0, f]
        link[b, s, 0, first], link[b, s, 0, first + 1] = before / 3, _squash(after / 3, 3.0)
        link[b, s, 0, first + 2] = _squash(3 * moved, 3.0)
        for k in range(users):
            weights = snr = variance = share = scatter = full(0.0, v)
            for d in range(0, count, WIDTH):
                at = b, s, d, k
                own = once(data[at] + 1e-6, d, count)
                weight = own / (lam[at] + v[at])
                weights, snr, variance = weights + own, snr + own / v[at], variance + own * lam[at]
                share, scatter = (
                    share + weight * lam[at],
                    scatter + weight * power(r[at] - prior[at]),
                )
            unit = 1 / total(weights)
            each[b, s, k, 0] = _squash(math.log(np.float32(total(snr) * unit)) / 3, 3.0)
            each[b, s, k, 1] = math.log(np.float32(total(variance) * unit + 0.01)) / 2 + 1
            each[b, s, k, 2] = 4 * total(share) * unit
            each[b, s, k, 3] = _squash(max(total(scatter) * unit - 1, 0.0), 4.0)
    return link, each


def of_messages(
    conditions: Tensor,
    c: Channel,
    adc: tuple[Tensor, ...],
    to_symbols: Message,
    from_symbols: Message,
) -> tuple[Tensor, Tensor]:
    return _of_messages(conditions, c.noise_power, c.data, *adc, *to_symbols, *from_symbols)


@kernel
def for_rare_cases(softness: Numbers, temperature: Numbers, link: Numbers, users: Numbers) -> tuple:
    shape = users.shape[0], users.shape[1], 1, users.shape[2]
    fit(shape, (temperature,))
    fit((*shape[:3], 1), (softness,))
    softer, hotter = grids.new_numbers((*shape[:3], 1)), grids.new_numbers(shape)
    for b, s, k in grids.rows(hotter):
        softer[b, s, 0, 0] = softness[b, s, 0, 0] * math.exp(max(link[b, s, 0, 0] / 2 - 0.3, 0.0))
        hotter[b, s, 0, k] = temperature[b, s, 0, k] * (1 + users[b, s, k, 3])
    return softer, hotter
