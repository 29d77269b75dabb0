"""What `evaluate.py` runs. A config's `study._target_` names a class that fits `Study`."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from matplotlib.figure import Figure
from torch import nn

from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Drops, Simulator
from unfolded_admm.storage.loading import load

Measurements = Mapping[str, np.ndarray]
Row = dict[str, Any]


class Block(NamedTuple):
    """A fixed, seeded part of a study's drops: the unit that is computed, stored and resumed."""

    split: str
    seed: int
    number: int
    drops: int

    def draw(self, simulator: Simulator) -> Drops:
        """Every call starts the same stream, so similar simulators give similar drops."""
        return simulator.draw(self.drops, Stream.of(self.split, self.seed, self.number))


class Report(NamedTuple):
    rows: list[Row]  # results.csv
    figures: dict[str, Figure]  # by file name, without a suffix
    summary: str  # for the terminal


class Study(Protocol):
    """Built as `Class(setting=Setting, **keys under study)`. Check the keys there, not later."""

    def measure(self, block: Block) -> Measurements:
        """Numeric arrays that depend on the block alone."""

    def report(self, blocks: Iterable[Measurements]) -> Report:
        """Merge what `measure` gave. The blocks come one at a time, in order, and once."""


@dataclass
class Setting:
    """What every study shares: the simulator, and the way to its estimators."""

    simulator: Simulator = field(default_factory=Simulator)
    checkpoint: str | None = None
    compiled: bool = False
    # Where each estimator's weights came from, and their digest. Stored blocks are tied to it.
    weights: dict[str, tuple[str, str]] = field(default_factory=dict, init=False)

    def estimator(self, name: str, source: Any = None) -> Any:
        """The estimator `source`: a name that `load` takes (`name` by default), a path or a
        callable. `checkpoint` stands in for the shipped weights."""
        source = name if source is None else source
        if source == "unfolded" and self.checkpoint is not None:
            source = self.checkpoint
        if isinstance(source, str | Path):
            origin = "shipped" if source == "unfolded" else str(source)
            estimator = load(source, compiled=self.compiled)
        elif callable(source):
            origin, estimator = type(source).__name__, source
        else:
            raise ValueError(
                f"The estimator {name} is {source!r}. Give a name, a model file's path, "
                "or a _target_ that builds a callable."
            )
        if isinstance(estimator, nn.Module):
            estimator.eval()
            if any(True for _ in estimator.parameters()):
                self.weights[name] = origin, _digest(estimator)
        return estimator


def _digest(module: nn.Module) -> str:
    digest = hashlib.sha256(repr(getattr(module, "architecture", None)).encode())
    for name, tensor in module.state_dict().items():
        digest.update(name.encode() + np.asarray(tensor.tolist()).tobytes())
    return digest.hexdigest()[:12]
