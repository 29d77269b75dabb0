"""A user's files as training data. Whole files are held back for validation."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from unfolded_admm.captures.collection import Collection, Item, Items
from unfolded_admm.phy.batching import collate, difference
from unfolded_admm.phy.slot import Slot
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.training.data import Batch, StepData
from unfolded_admm.training.loss import Loss
from unfolded_admm.training.settings import Settings

_SAMPLES_PER_ITEM = 4096  # on average, beyond which a step takes fewer items than `batch`
_FILES_PER_STEP = 4  # at least; each of them must be read


class FileData(StepData):
    """It keeps only each file's number of items, so its memory does not grow with the files."""

    def __init__(self, collection: Collection, settings: Settings, loss: Loss) -> None:
        super().__init__(settings)
        self.collection, self.loss = collection, loss
        self.has_slots = False
        paths = tqdm(collection.paths, "Checking", unit="file", leave=False, disable=None)
        items = {path: self._checked(path) for path in paths}
        self.for_training, self.for_validation = collection.split(items)

    def step(self, rank: int, step: int) -> list[Batch]:
        stream = Stream.of("train", self.settings.seed, rank, step)
        return self._batches(self._drawn(self.for_training, stream.rng))

    def validation_batches(self) -> Iterator[Batch]:
        """The same items each time: all of them, or as many as fill `validation_batches`."""
        rng = Stream.of("validation", self.settings.seed).rng
        items = self._drawn(self.for_validation, rng)
        for _ in range(self.settings.validation_batches):
            yield from self._batches(items)

    def summary(self) -> str:
        ours, held = (
            sum(map(len, part.values())) for part in (self.for_training, self.for_validation)
        )
        names = [path.name for path in self.for_validation]
        listed = ", ".join(names[:6]) + ", ..." * (len(names) > 6)
        return f"{ours} slots or symbols are for training, and {held} for validation, from {listed}"

    def _checked(self, path: Path) -> range:
        file = self.collection.open(path)
        first = file.item(0)
        self.has_slots |= isinstance(first.given, Slot)
        if self.loss.needs_slots and not isinstance(first.given, Slot):
            raise ValueError(f"{path} holds no slots, which the loss {self.loss.name} needs.")
        if missing := [name for name in self.loss.truths if name not in first.truths]:
            raise ValueError(
                f"{path} lacks {' and '.join(missing)}, which the loss {self.loss.name} needs. "
                f"{self.collection.misspelling(path, missing[0])}"
                "Save it in the file, or choose another loss: bits needs sent_bits, and nmse "
                "needs clean_signal. recipe=radio learns the radio from slots without any truth."
            )
        for index in range(file.size):
            item = file.item(index)
            try:
                self.loss.check(item)
            except ValueError as error:
                place = f", item {index}" * (file.size > 1)
                raise ValueError(f"{path}{place}: {error}") from None
        return range(file.size)

    def _drawn(self, items: Items, rng: np.random.Generator) -> Iterator[Item]:
        """All of them in a random order, a few from one file at a time."""
        most = -(-self.settings.batch // _FILES_PER_STEP)
        runs = [(path, at) for path, whole in items.items() for at in range(0, len(whole), most)]
        orders: dict[Path, np.ndarray] = {}
        for path, at in (runs[index] for index in rng.permutation(len(runs))):
            if path not in orders:
                orders[path] = rng.permutation(items[path])
            yield from map(self.collection.open(path).item, orders[path][at : at + most])

    def _batches(self, items: Iterator[Item]) -> list[Batch]:
        """The next `batch` items, with a sub-batch for each shape among them."""
        groups: list[list[Item]] = []
        room = self.settings.batch * _SAMPLES_PER_ITEM
        for _, item in zip(range(self.settings.batch), items, strict=False):
            fitting = (group for group in groups if _alike(group[0], item))
            if (group := next(fitting, None)) is None:
                groups.append(group := [])
            group.append(item)
            if (room := room - item.given.samples.numel()) <= 0:
                break
        return [Batch.of_files(collate(group), self.linear) for group in groups]


def _alike(a: Item, b: Item) -> bool:
    same_truths = all(truth.shape == b.truths[name].shape for name, truth in a.truths.items())
    return same_truths and not difference(a.given, b.given)
