"""The early stop: links whose signal has settled leave the chunk, and the others go on."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_admm.estimators.problem import Problem, Result

_LEAST_LEAVING = 0.25  # of a chunk's links; fewer are not worth a copy of the others


class EarlyStop:
    """A link settles once a layer changes its signal by less than `tolerance` of its size."""

    def __init__(
        self, result_of: Callable[[Problem, Any], Result], tolerance: float, shrinks: bool
    ) -> None:
        self._shrinks = shrinks
        self._result_of, self._tolerance, self.done = result_of, tolerance, False
        self._before: Tensor | float = 0.0
        self._places = torch.zeros(0)  # of the remaining links in the chunk; -1 once settled
        self._settled: list[tuple[Tensor, Result]] = []

    def remaining(self, p: Problem, s: Any) -> tuple[Problem, Any]:
        """After a layer: the problem and the state for the next."""
        signal = s.signal.detach()
        if not len(self._places):
            self._places = torch.arange(len(signal), device=signal.device)
        change, size = (_norm(v) for v in (signal - self._before, signal))
        self._before, settles = signal, (change <= self._tolerance * size) & (self._places >= 0)
        self.done = bool((settles | (self._places < 0)).all())
        if self.done or not settles.any():
            return p, s
        self._keep(p, s, settles)
        going = (self._places >= 0).nonzero()[:, 0]
        if not self._shrinks or len(going) > (1 - _LEAST_LEAVING) * len(signal):
            return p, s
        self._places = self._places[going]
        p, s, self._before = _links((p, s, signal), going, len(signal), {})
        return p, s

    def result(self, p: Problem, s: Any) -> Result:
        """Of all the chunk's links, each as it was when it settled."""
        if not self._settled:
            return self._result_of(p, s)
        self._keep(p, s, self._places >= 0)
        places, results = zip(*self._settled, strict=True)
        return _joined(results, torch.cat(places).argsort())

    def _keep(self, p: Problem, s: Any, which: Tensor) -> None:
        result = _links(self._result_of(p, s), which.nonzero()[:, 0], len(which), {})
        self._settled.append((self._places[which], result))
        self._places = self._places.masked_fill(which, -1)


def _norm(values: Tensor) -> Tensor:
    return torch.view_as_real(values.mT).flatten(1).norm(dim=1)


def _links(tree: Any, rows: Tensor, count: int, known: dict[int, Any]) -> Any:
    """Some `rows` of each tensor [count, S, ...] in nested named tuples, each copied once."""
    if id(tree) not in known:
        if isinstance(tree, Tensor) and tree.ndim >= 4 and len(tree) == count:
            known[id(tree)] = tree.movedim(2, -1).index_select(0, rows).movedim(-1, 2)
        elif isinstance(tree, tuple):
            make = getattr(tree, "_make", tuple)
            known[id(tree)] = make(_links(part, rows, count, known) for part in tree)
    return known.get(id(tree), tree)


def _joined(trees: Any, order: Tensor) -> Any:
    if isinstance(trees[0], Tensor):
        return torch.cat(trees)[order]
    return trees[0] and trees[0]._make(_joined(parts, order) for parts in zip(*trees, strict=True))
