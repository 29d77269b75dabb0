"""What the layers' twins share: a state in arrays, which they change in place."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.kernels.arrays import INDEX, REAL, Array, four, packed, unpacked
from unfolded_admm.estimators.kernels.grids import tiles
from unfolded_admm.estimators.kernels.jit import kernel
from unfolded_admm.estimators.kernels.lanes import WIDTH, full, total
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.estimators.run import Run


@kernel
def _change(now: Array, before: Array, live: Array, sizes: Array) -> None:
    """The energy of each symbol's change and of its signal. `before` catches up."""
    new, old = tiles(now), tiles(before)
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        change = energy = full(0.0, new)
        for n in range(now.shape[2] * live[b, s]):
            for t in range(now.shape[3] // WIDTH):
                value, step = new[b, s, n, t], new[b, s, n, t] - old[b, s, n, t]
                old[b, s, n, t], change, energy = value, change + step * step, energy + value * value
        sizes[0, b, s], sizes[1, b, s] = total(change), total(energy)


class InPlace(Run):
    """The tensors of `state` are views of the arrays. Kernels skip the symbols that are not `live`."""

    def __init__(self, model: Any, p: Problem) -> None:
        super().__init__(model, p)
        self.live = np.ones(p.y.shape[:2], np.int64)
        self.size, self.count = p.y.shape[2], len(p.channel.bins)
        self.bins = p.channel.bins.numpy().astype(INDEX)
        self.low, self.high = (packed(edge).view(REAL) for edge in p.cells)
        self._before: Array | None = None

    def owned(self, values: Tensor, padding: float = 0.0) -> Tensor:
        """A copy [B, S, L, X] that kernels may write to."""
        given, length = four(values.numpy()).swapaxes(2, 3), values.shape[-2]
        shape = *self.live.shape, given.shape[2], length + -length % WIDTH
        array = np.empty(shape, np.complex64 if values.is_complex() else REAL)
        array[..., :length], array[..., length:] = given, padding
        return unpacked(array, length)

    def adopt(self, views: Tensor | tuple, new: Tensor | tuple) -> None:
        """Copy what PyTorch gave into the state, but not onto symbols that have stopped."""
        if isinstance(views, tuple):
            for view, tensor in zip(views, new, strict=True):
                self.adopt(view, tensor)
        elif isinstance(new, Tensor) and new is not views:
            live = self.live.all() or torch.from_numpy(self.live > 0)[..., None, None]
            views.copy_(new.where(live, views) if isinstance(live, Tensor) else new)

    def change(self) -> tuple[Array, Array]:
        signal, sizes = parts(self.state.signal), np.empty((2, *self.live.shape))
        self._before = np.zeros_like(signal) if self._before is None else self._before
        _change(signal, self._before, self.live, sizes)
        return sizes[0], sizes[1]

    def stop(self, settled: Array) -> None:
        self.live[settled] = 0


def parts(values: Tensor) -> Array:
    """Of a signal in time, [B, S, N, 2 M]."""
    return packed(values).view(REAL)
