"""Many files of slots, observations or streams, with their truths, read one at a time."""

import glob
import hashlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.captures.cutting import Bursts
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.reading import read_capture
from unfolded_admm.captures.slots import SavedSlots, holds_slots
from unfolded_admm.captures.streams import is_stream
from unfolded_admm.phy.checks import check_count, check_keys, check_share, numeric
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.quantisers import MAX_BITS
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.arrays.reading import largest_variable, read_arrays, variable_names

_ARRAY_FILES = (".npz", ".mat")
_OPEN_FILES = 2


class Item(NamedTuple):
    """One slot or one OFDM symbol, without batch axes."""

    given: Observation | Slot
    truths: dict[str, Tensor]


class File(NamedTuple):
    size: int  # in items
    item: Callable[[int], Item]


class Collection:
    """What `data=files` names. The other `options` are the flags of `unfolded-admm estimate`.

    Args:
        path: a file, a folder with its subfolders, or a pattern.
        frame: the description of the bursts, if the files are streams.
        validation_share: of the files, which training holds back.
        truths: the arrays to read beside the samples. One that a file lacks is left out.
    """

    def __init__(
        self,
        path: Any = None,
        frame: Any = None,
        validation_share: float = 0.2,
        truths: Sequence[str] = (),
        **options: Any,
    ) -> None:
        names = ["path", "frame", "validation_share", *(f.name for f in fields(CaptureOptions))]
        check_keys(options, names, "data.")
        if path is None:
            raise ValueError("data=files needs data.path: a folder, a file or a pattern.")
        check_share("data.validation_share", validation_share)
        if options.get("adc_bits") is not None:
            check_count("data.adc_bits", options["adc_bits"], 1, MAX_BITS)
        ignore = options.pop("ignore", None) or ()
        ignore = tuple(map(str.lower, [ignore] if isinstance(ignore, str) else ignore))
        self.options, self.truths = CaptureOptions(**options, ignore=ignore), tuple(truths)
        self.frame = None if frame is None else Path(str(frame)).expanduser()
        self.paths = self._files(os.path.expanduser(str(path)))
        self._validation_share = validation_share
        self._bursts: dict[Path, Any] = {}  # the search for them is slow, and its result is small
        self.open = lru_cache(_OPEN_FILES)(self._open)

    def held_back(self) -> list[Path]:
        """The files for validation. They go by a hash of the name, and so by no seed or order."""
        by_hash = sorted(self.paths, key=lambda p: hashlib.sha256(os.fsencode(p.name)).digest())
        return sorted(by_hash[: self.held_count(len(self.paths))])

    def held_count(self, total: int) -> int:
        return min(max(round(self._validation_share * total), 1), total - 1)

    def digest(self) -> str:
        """Of the files' names and contents, wherever their folder lies."""
        digest = hashlib.sha256()
        for path in [*self.paths, *filter(None, [self.frame])]:
            with path.open("rb") as file:
                digest.update(os.fsencode(path.name) + hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()[:12]

    def _files(self, text: str) -> list[Path]:
        named = [Path(text)] if os.path.exists(text) else map(Path, glob.glob(text, recursive=True))
        found: set[Path] = set()
        for path in named:
            within = (p for p in path.rglob("*") if not _is_hidden(p.relative_to(path)))
            found |= set(filter(self._is_data, within)) if path.is_dir() else {path}
        if not os.path.isfile(text):
            found = set(filter(self._is_data, found))
        if not found:
            raise ValueError(
                f"data.path {text!r} names no .npz or .mat file, SigMF recording or IQ file. Check "
                "the path. For bare IQ files with another ending, give data.datatype."
            )
        return sorted(found)

    def _is_data(self, path: Path) -> bool:
        """A SigMF recording counts once, by its metadata."""
        if not path.is_file() or path.suffix == ".sigmf-data":
            return False
        if self.frame is not None and self.frame.exists() and path.samefile(self.frame):
            return False
        options = CaptureOptions(datatype=self.options.datatype)
        return path.suffix.lower() in _ARRAY_FILES or is_stream(path, options)

    def _open(self, path: Path) -> File:
        try:
            if self.frame is not None:
                bursts = Bursts.find(path, self.frame, self.options, self._bursts.get(path))
                self._bursts[path] = bursts.found
                file = self._of_slots(path, bursts)
            elif is_stream(path, self.options):
                raise ValueError("It is a stream. Describe its bursts with data.frame=FILE.")
            elif holds_slots(path, self.options.struct):
                file = self._of_slots(path, SavedSlots.read(path, self.options))
            else:
                file = self._of_observations(path)
        except ValueError as error:
            raise _in_file(path, error) from None

        def item(index: int) -> Item:
            try:
                return file.item(index)
            except ValueError as error:
                raise _in_file(path, error) from None

        return File(file.size, item)

    def _of_slots(self, path: Path, slots: SavedSlots | Bursts) -> File:
        truths = self._read_truths(path)

        def item(index: int) -> Item:
            place = tuple(map(int, np.unravel_index(index, slots.shape)))
            slot = slots.slot(place)
            grid, users = tuple(slot.samples.shape), slot.frame.pilots.shape[-1]
            shapes = {
                "clean_signal": grid,
                "sent_bits": (*grid[:2], users, slot.frame.constellations.bits),
            }
            own = {k: _of_item(k, v, slots.shape, place, shapes.get(k)) for k, v in truths.items()}
            return Item(slot, own)

        return File(math.prod(slots.shape), item)

    def _of_observations(self, path: Path) -> File:
        capture, truths = read_capture(path, self.options), self._read_truths(path)
        batch = capture.batch_shape
        if "clean_signal" in truths:
            truths["clean_signal"] = capture.clean_signal  # with its axes in order

        def item(index: int) -> Item:
            place = tuple(map(int, np.unravel_index(index, batch)))
            given = capture.observation(tuple(slice(i, i + 1) for i in place))[(0,) * len(batch)]
            return Item(given, {k: _of_item(k, v, batch, place, None) for k, v in truths.items()})

        return File(math.prod(batch), item)

    def _read_truths(self, path: Path) -> dict[str, Any]:
        if not self.truths or path.suffix.lower() not in _ARRAY_FILES:
            return {}
        struct, key = self.options.struct, self.options.variable or "samples"
        key = key.lower() if self.frame is None else largest_variable(path, key.lower(), struct)
        present = variable_names(path, key, struct)
        if not (wanted := [name for name in map(str.lower, self.truths) if name in present]):
            return {}
        values = read_arrays(path, wanted, struct, self.options.ignore).values
        return {name: values[name.lower()] for name in self.truths if name.lower() in values}


def _of_item(
    name: str,
    array: np.ndarray,
    batch: tuple[int, ...],
    place: tuple[int, ...],
    shape: tuple[int, ...] | None,
) -> Tensor:
    """One item's part of a truth, which has the `shape` where that is known."""
    if shape is not None:
        if _without_ones(array.shape) != _without_ones((*batch, *shape)):  # MATLAB drops some
            raise ValueError(
                f"{name} has the shape {array.shape}, but needs {(*batch, *shape)}, that of the "
                "estimate. Put 0 where there is no data."
            )
        array = array.reshape(*batch, *shape)
    elif array.shape[: len(batch)] != batch:
        raise ValueError(
            f"{name} has the shape {array.shape}. Begin it with the batch axes {batch}."
        )
    truth = numeric(name, array[place])
    if not truth.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity. Put 0 where there is no data.")
    return truth.to(
        {"sent_bits": torch.float32, "clean_signal": torch.cdouble}.get(name, truth.dtype)
    )


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _is_hidden(path: Path) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in path.parts)


def _in_file(path: Path, error: ValueError) -> ValueError:
    return error if str(path) in str(error) else ValueError(f"{path}: {error}")
