"""What `evaluate.py` runs. A config's `study._target_` names a class that fits `Study`."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor, nn

from unfolded_admm.estimators.base import NAMES, Estimator
from unfolded_admm.estimators.parts.part import Part
from unfolded_admm.estimators.runtime import edits
from unfolded_admm.plotting import style
from unfolded_admm.simulation.slots import SlotDrops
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

    def draw_slots(self, simulator: Simulator, bits: Tensor | None = None) -> SlotDrops:
        return simulator.draw_slots(self.drops, Stream.of(self.split, self.seed, self.number), bits)

    def spare_rng(self, purpose: int) -> np.random.Generator:
        """Randomness that is independent of the drops, and of that for any other purpose."""
        return Stream.of(self.split, self.seed, self.number, purpose).rng


class Report(NamedTuple):
    rows: list[Row]  # results.csv
    figures: dict[str, Figure]  # by file name, without a suffix
    summary: str  # for the terminal
    tables: Mapping[str, list[Row]] = {}  # further CSV files, by name
    refusals: Sequence[str] = ()  # why figures are missing; the command then ends as an error


class Study(Protocol):
    """Built as `Class(setting=Setting, **keys under study)`. Check the keys there, not later."""

    def measure(self, block: Block) -> Measurements:
        """Numeric arrays that depend on the block alone."""

    def report(self, blocks: Iterable[Measurements]) -> Report:
        """Merge what `measure` gave. The blocks come one at a time, in order, and once."""


# No dataclass: Hydra would turn one into a config, and hand the study a copy.
class Setting:
    """What every study shares: the simulator, and the way to its estimators."""

    def __init__(
        self,
        simulator: Simulator | None = None,
        checkpoint: str | None = None,
        compiled: bool = False,
        codec: Any = None,
        tolerance: float = 0.0,
    ) -> None:
        self.simulator = simulator or Simulator()
        self.checkpoint = checkpoint
        self.compiled, self.tolerance = compiled, tolerance
        self.codec = codec  # the one that `fronthaul=` chose, to add to the study's own
        self.used_checkpoint = False
        # Where each estimator's weights came from, and their digest. Stored blocks are tied to it.
        self.weights: dict[str, tuple[str, str]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Setting":
        return self  # Hydra copies arguments, and the command must see what the study loaded

    def estimator(self, name: str, source: Any = None) -> Any:
        """The estimator `source`: a name that `load` takes (`name` by default), a path or a
        callable. `checkpoint` stands in for the shipped weights."""
        source = name if source is None else source
        if source == "unfolded" and self.checkpoint is not None:
            source, self.used_checkpoint = self.checkpoint, True
        if isinstance(source, str | Path):
            origin = "shipped" if source in NAMES else str(source)
            estimator = load(source, compiled=self.compiled, tolerance=self.tolerance)
        elif callable(source):
            origin, estimator = type(source).__name__, source
        else:
            raise ValueError(
                f"The estimator {name} is {source!r}. Give a name, a model file's path, "
                "or a _target_ that builds a callable."
            )
        if isinstance(estimator, nn.Module):
            estimator.eval()
            from_file = isinstance(source, str | Path) and source not in NAMES
            if from_file or list(estimator.parameters()) or _own_parts(estimator):
                self.weights[name] = origin, _digest(estimator)
        return estimator

    def look(self, name: str, among: Sequence[str]) -> style.Look:
        """An estimator's look, whose label says if the `checkpoint` stands in for it."""
        look, (origin, _) = style.look(name, among), self.weights.get(name, ("", ""))
        if name == "unfolded" and origin == self.checkpoint:
            return look._replace(label=style.look("checkpoint").label)
        return look


def _own_parts(module: nn.Module) -> list[nn.Module]:
    """The estimators and parts in it that a user has written."""
    parts = (part for part in module.modules() if isinstance(part, Part | Estimator))
    return [part for part in parts if not type(part).__module__.startswith("unfolded_admm.")]


def _digest(module: nn.Module) -> str:
    digest = hashlib.sha256(repr(getattr(module, "architecture", None)).encode())
    for name, tensor in module.state_dict().items():
        digest.update(name.encode() + np.asarray(tensor.tolist()).tobytes())
    for part in _own_parts(module):
        spec = part.spec() if isinstance(part, Part) else None
        digest.update(repr((spec, edits.digest_of_class(type(part)))).encode())
    return digest.hexdigest()[:12]
