"""The twin of `learning/features.py`'s `conditions`. `values.py` has the other features."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.kernels.arrays import REAL, Array, packed
from unfolded_admm.estimators.kernels.grids import tiles
from unfolded_admm.estimators.kernels.jit import kernel
from unfolded_admm.estimators.kernels.lanes import WIDTH, conj, full, total
from unfolded_admm.estimators.learning.features import of_sizes
from unfolded_admm.estimators.problem import Problem


@kernel
def _correlate(response: Array, out: Array) -> None:
    g = tiles(response)
    for b in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(i + 1):
                product = full(0j, g)
                for k in range(response.shape[3]):
                    for t in range(response.shape[4] // WIDTH):
                        product += g[b, 0, i, k, t] * conj(g[b, 0, j, k, t])
                out[b, j, i] = total(product)


def conditions(p: Problem) -> Tensor:
    c, levels, size = p.channel, p.levels.shape[-1], p.y.shape[2]
    antennas = p.y.shape[3]
    gram = np.zeros((len(p.y), antennas, antennas), np.complex128)
    _correlate(packed(c.response, 2), gram)
    power, noise = (v.numpy().mean(-1)[:, 0] for v in (p.input_power, c.noise_power))
    unit = (1.001 * gram.diagonal(0, 1, 2).real + noise * size) ** -0.5
    correlation = (gram * unit[:, None] * unit[:, :, None] * (1 - np.eye(antennas))).view(float)
    shared = ((np.arcsin(correlation) - correlation) * correlation).sum((1, 2))[:, None]
    redundancy = shared * (2 / antennas / (math.pi / 2 - 1))
    mismatch = packed(c.mismatch)[..., c.bins.numpy()].mean((2, 3))
    out = np.empty((*mismatch.shape, 1, 8), REAL)
    out[..., 0, 0] = 2 * np.log1p(4 / levels**2 * redundancy)
    out[..., 0, 1] = np.log(power / noise) / 4 - 1
    out[..., 0, 2] = np.log(mismatch / power + 1e-4) / 4 + 2
    out[..., 3:] = of_sizes(p)
    return torch.from_numpy(out)
