"""What the layers' twins share: a state in arrays, which they change in place."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.kernels.arrays import INDEX, REAL, Array, packed, transform
from unfolded_admm.estimators.kernels.grids import parts
from unfolded_admm.estimators.kernels.jit import kernel
from unfolded_admm.estimators.kernels.lanes import WIDTH, full, total
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.estimators.run import Run


@kernel
def _change(now: Array, before: Array, live: Array, sizes: Array) -> None:
    """The energy of each symbol's change and of its signal. `before` catches up."""
    new, old = parts(now), parts(before)
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        change = energy = full(0.0, new)
        for n in range(now.shape[2] * live[b, s]):
            for t in range(2 * now.shape[3] // WIDTH):
                value, step = new[b, s, n, t], new[b, s, n, t] - old[b, s, n, t]
                old[b, s, n, t], change = value, change + step * step
                energy = energy + value * value
        sizes[0, b, s], sizes[1, b, s] = total(change), total(energy)


class InPlace(Run):
    """The tensors of `state` are views of arrays. Kernels skip symbols that are not `live`."""

    def __init__(self, model: Any, p: Problem, state: Any) -> None:
        super().__init__(model, p, state)
        self.live = np.ones(p.y.shape[:2], np.int64)
        self.size, self.count = p.y.shape[2], len(p.channel.bins)
        self.bins = p.channel.bins.numpy().astype(INDEX)
        self.low, self.high = map(packed, p.cells)
        self._before: Array | None = None

    def adopt(self, views: Tensor | tuple, new: Tensor | tuple) -> None:
        """Copy what PyTorch gave into the state, but not onto symbols that have stopped."""
        if isinstance(views, tuple):
            for view, tensor in zip(views, new, strict=True):
                self.adopt(view, tensor)
        elif isinstance(new, Tensor) and new is not views:
            live = self.live.all() or torch.from_numpy(self.live > 0)[..., None, None]
            views.copy_(new.where(live, views) if isinstance(live, Tensor) else new)

    def change(self) -> tuple[Array, Array]:
        signal, sizes = packed(self.state.signal), np.empty((2, *self.live.shape))
        self._before = np.zeros_like(signal) if self._before is None else self._before
        _change(signal, self._before, self.live, sizes)
        return sizes[0], sizes[1]

    def stop(self, settled: Array) -> None:
        self.live[settled] = 0


def pilots_in_time(p: Problem) -> Array:
    """The p of A x + p, for each symbol."""
    c, size = p.channel, p.y.shape[2]
    pilots = np.empty_like(packed(p.cells.low))
    np.multiply(transform(packed(c.pilots), size, inverse=True), REAL(size**-0.5), pilots)
    return pilots if c.rotation is None else np.multiply(pilots, packed(c.rotation), pilots)
