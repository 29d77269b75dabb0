"""Trellis-coded quantisation: about 1.3 dB less error than Lloyd-Max, in the same bits.

A value of b bits chooses among half of 2^(b+1) levels, and the cells before it decide which half.
See Marcellin and Fischer, "Trellis Coded Quantization of Memoryless and Gauss-Markov Sources".
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.fronthaul import allocation
from unfolded_admm.phy.quantisers import MAX_BITS, lloyd_max

_MEMORY, _UPPER, _LOWER = 5, 0o45, 0o10  # Ungerboeck's code of 32 states
_RUN = 256  # values after which the trellis starts afresh, so that runs are searched side by side
# On Lloyd-Max's levels at 1 to 7 bits, for the least error on Gaussian values.
_SCALES = (0.79, 0.86, 0.89, 0.9, 0.91, 0.93, 0.92)

# A branch is the last cells' lowest bits, the newest lowest. It allows the levels 4 i + subset.
_BRANCHES = np.arange(2 << _MEMORY)
_SUBSETS = 2 * (np.bitwise_count(_BRANCHES & _UPPER) & 1) + (
    np.bitwise_count(_BRANCHES & _LOWER) & 1
)


def quantise(parts: Tensor, bits: Tensor, weight: Tensor) -> Tensor:
    """The cells of values of variance 1 with the least Σ weight · error², by Viterbi's search."""
    cells, on = allocation.quantise(parts, bits), _on_trellis(bits.expand_as(parts))
    values, widths, weights = (v.expand_as(parts)[on] for v in (parts, bits, weight))
    nearest = torch.zeros(len(values), 4, dtype=torch.long)
    cost = values.new_zeros(len(values), 4)
    for width in widths.unique().tolist():
        own, levels = widths == width, _levels(width).view(-1, 4).mT.contiguous()
        targets = values[own].expand(4, -1).contiguous()
        index = torch.searchsorted((levels[:, 1:] + levels[:, :-1]) / 2, targets)
        nearest[own], cost[own] = index.mT, (targets - levels.gather(1, index)).square().mT
    path = torch.from_numpy(_cheapest_path(_in_runs((cost * weights[:, None]).numpy())))
    path = path.flatten()[: len(values)]
    subset = torch.from_numpy(_SUBSETS).long()[path]
    cells[on] = 2 * nearest.gather(1, subset[:, None])[:, 0] + path % 2
    return cells


def levels_of(cells: Tensor, bits: Tensor) -> Tensor:
    parts, on = allocation.levels_of(cells, bits), _on_trellis(bits.expand_as(cells))
    own, widths = cells[on], bits.expand_as(cells)[on]
    lowest = np.pad(_in_runs(own.numpy() % 2), ((0, 0), (_MEMORY, 0)))
    branch = sum(np.roll(lowest, age, 1) << age for age in range(_MEMORY + 1))
    subset = _SUBSETS[np.asarray(branch)[:, _MEMORY:].ravel()[: len(own)]]
    table = torch.cat([_levels(width) for width in range(1, MAX_BITS)])
    parts[on] = table[(2 << widths) - 4 + 4 * (own // 2) + torch.from_numpy(subset)]
    return parts


def _on_trellis(bits: Tensor) -> Tensor:
    return (bits > 0) & (bits < MAX_BITS)


@cache
def _levels(bits: int) -> Tensor:
    return lloyd_max(bits + 1).levels * _SCALES[bits - 1]


def _in_runs(values: np.ndarray) -> np.ndarray:
    padding = [(0, -len(values) % _RUN)] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, padding).reshape(-1, _RUN, *values.shape[1:])


def _cheapest_path(cost: np.ndarray) -> np.ndarray:
    """The branches [runs, _RUN] from state 0, for each subset's cost [runs, _RUN, 4]."""
    runs, states = np.arange(len(cost)), 1 << _MEMORY
    total = np.where(np.arange(states), np.inf, 0.0)[:, None] + 0 * runs
    by_branch, oldest = cost.transpose(1, 2, 0), []
    for step in by_branch:
        zero, one = (total[_BRANCHES >> 1] + step[_SUBSETS]).reshape(2, states, len(runs))
        oldest.append(one < zero)
        total = np.minimum(zero, one)
    state, path = total.argmin(0), []
    for chosen in reversed(oldest):
        path.append(state + states * chosen[state, runs])
        state = path[-1] >> 1
    return np.stack(path[::-1], 1)
