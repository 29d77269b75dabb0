"""The early stop: links whose signal has settled leave the chunk, and the others go on."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.learning.values import Weights
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_share
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot

_LEAST_LEAVING = 0.25  # of a chunk's links; fewer are not worth a copy of the others
_SHARED = ("bins", "data", "sounded", "starts", "within", "shapes")  # without a batch axis


class EarlyStop:
    """A link settles once a layer changes its signal by less than `tolerance` of its size, or by
    less than the share `convergence` of its own error."""

    def __init__(
        self,
        result_of: Callable[[Problem, Any], Result],
        tolerance: float,
        convergence: float,
        shrinks: bool,
    ) -> None:
        self._result_of, self._shrinks, self.done = result_of, shrinks, False
        self._tolerance, self._convergence = tolerance, convergence
        self._before: Tensor | float = 0.0
        self._places = torch.zeros(0)  # of the remaining links in the chunk; -1 once settled
        self._settled: list[tuple[Tensor, Result]] = []

    def remaining(self, p: Problem, s: Any) -> tuple[Problem, Any]:
        """After a layer: the problem and the state for the next."""
        signal = s.signal.detach()
        if not len(self._places):
            self._places = torch.arange(len(signal), device=signal.device)
        settles = (_energy(signal - self._before) <= self._limit(s)) & (self._places >= 0)
        self._before, self.done = signal, bool((settles | (self._places < 0)).all())
        if self.done or not settles.any():
            return p, s
        self._keep(p, s, settles)
        going = self._places >= 0
        if not self._shrinks or going.sum() > (1 - _LEAST_LEAVING) * len(signal):
            return p, s
        self._places = self._places[going]
        p, s, self._before = _links((p, s, signal), _index(going), len(signal), {})
        return p, s

    def result(self, p: Problem, s: Any) -> Result:
        """Of all the chunk's links, each as it was when it settled."""
        if not self._settled:
            return self._result_of(p, s)
        self._keep(p, s, self._places >= 0)
        places, results = zip(*self._settled, strict=True)
        return _joined(results, torch.cat(places).argsort())

    def _limit(self, s: Any) -> Tensor | float:
        limit = self._tolerance and self._tolerance**2 * _energy(s.signal.detach())
        if not self._convergence:
            return limit
        variance = 1 / (1 / s.to_adc.variance + 1 / s.from_adc.variance)
        return (self._convergence**2 * s.signal.shape[2] * variance.sum((1, 2, 3))).clamp_min(limit)

    def _keep(self, p: Problem, s: Any, which: Tensor) -> None:
        rows = _index(which), len(which)
        if p.given is None:
            result = _links(self._result_of(p, s), *rows, {})
        else:  # a slot's result takes a linear step, which the others are spared
            result = self._result_of(*_links((p, s), *rows, {}))
            result = result._replace(link=result.link and result.link.summary())
        self._settled.append((self._places[which], result))
        self._places = self._places.masked_fill(which, -1)


class Stopping(NamedTuple):
    """How the links of one call stop. `shrinks` lets those that have settled leave their chunk."""

    tolerance: float
    convergence: float
    shrinks: bool

    @classmethod
    def of(cls, model: Any, given: Observation | Slot, has_decoder: bool) -> Self:
        """A decoder brings news in later layers, so a signal that seems settled goes on."""
        check_share("convergence", model.convergence)
        converges = isinstance(given, Slot) and model.parts_for(given).link.stops_early
        convergence = model.convergence if converges and not has_decoder else 0.0
        stops = bool(model.tolerance or convergence)
        return cls(model.tolerance, convergence, stops and model.runs_only_our_code())

    @property
    def apart(self) -> bool:
        """Whether each slot or symbol needs a chunk of its own."""
        return bool(self.tolerance or self.convergence) and not (self.convergence and self.shrinks)

    def for_chunk(
        self, p: Problem, result_of: Callable[[Problem, Any], Result]
    ) -> EarlyStop | None:
        # With scattered pilots the phases still improve while the signal seems settled.
        convergence = 0.0 if p.given is not None and p.given.scattered_pilots else self.convergence
        if p.tracker is not None:
            convergence *= p.tracker.given.schedule.convergence_factor
        if not (self.tolerance or convergence):
            return None
        return EarlyStop(result_of, self.tolerance, convergence, self.shrinks)


def _energy(values: Tensor) -> Tensor:
    return ofdm.energy(values.mT.flatten(1))


def _index(mask: Tensor) -> Tensor | slice:
    """A run of rows is a slice, which copies nothing."""
    rows = mask.nonzero()[:, 0]
    first, last = int(rows[0]), int(rows[-1])
    return slice(first, last + 1) if last - first < len(rows) else rows


def _links(tree: Any, rows: Tensor | slice, count: int, known: dict[int, Any]) -> Any:
    """Some `rows` of each tensor [count, ...] in nested named tuples, each copied once at most."""
    if id(tree) in known or isinstance(tree, Weights):
        return known.get(id(tree), tree)
    if isinstance(tree, Tensor) and tree.ndim and len(tree) == count:
        known[id(tree)] = tree[rows]
    elif isinstance(tree, tuple):
        names = getattr(tree, "_fields", [""] * len(tree))
        parts = zip(names, tree, strict=True)
        known[id(tree)] = getattr(tree, "_make", tuple)(
            part if name in _SHARED else _links(part, rows, count, known) for name, part in parts
        )
    return known.get(id(tree), tree)


def _joined(trees: Any, order: Tensor) -> Any:
    if isinstance(trees[0], Tensor):
        return torch.cat(trees)[order] if sum(map(len, trees)) == len(order) else trees[0]
    return trees[0] and trees[0]._make(_joined(parts, order) for parts in zip(*trees, strict=True))
