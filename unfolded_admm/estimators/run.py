"""One chunk's way through an estimator's layers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.problem import Problem, Result
from unfolded_admm.phy.ofdm import power


class Run:
    def __init__(self, model: Any, p: Problem, state: Any = None) -> None:
        self.model, self.p, self.state = model, p, model.start(p) if state is None else state
        self._last: Tensor | float = 0.0
        self._stopped = np.zeros(p.y.shape[:2], bool)
        self._kept: Result | None = None

    def layer(self, index: int) -> None:
        self.state = self.model.layer(self.p, self.state, index)

    def result(self) -> Result:
        result = self.model.result(self.p, self.state)
        if self._kept is None:
            return result
        stopped = torch.tensor(self._stopped, device=self.p.y.device)[..., None, None]

        def chosen(old: Any, new: Any) -> Any:
            if isinstance(new, Message):
                return Message(*map(chosen, old, new))
            return None if new is None else torch.where(stopped, old, new)

        return Result(*map(chosen, self._kept, result))

    def settled(self, tolerance: float) -> bool:
        """Whether the last layer changed all signals by less than `tolerance` of their size.

        A slot is judged whole. An observation's symbols stop one by one.
        """
        change, energy = self.change()
        if self.p.given is not None:
            return bool(change.sum() <= tolerance**2 * energy.sum())
        if ((small := change <= tolerance**2 * energy) & ~self._stopped).any():
            self.stop(small)
            self._stopped |= small
        return bool(self._stopped.all())

    def change(self) -> tuple[np.ndarray, np.ndarray]:
        """The energy [B, S] of the signal's change since the last call, and of the signal."""
        last, self._last = self._last, self.state.signal.detach()
        change, energy = (
            power(v).sum((2, 3)).cpu().numpy() for v in (self._last - last, self._last)
        )
        return change, energy

    def stop(self, settled: np.ndarray) -> None:
        self._kept = self.result()
