"""Many files of slots, observations or streams, with their truths, read one at a time."""

import difflib
import glob
import hashlib
import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_admm import losses
from unfolded_admm.captures.cutting import Bursts
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.reading import read_capture
from unfolded_admm.captures.sigmf import is_sigmf
from unfolded_admm.captures.slots import SavedSlots, holds_slots
from unfolded_admm.captures.streams import datatype_of, is_stream, open_recording
from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.phy.checks import check_count, check_keys, check_share, numeric
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.quantisers import MAX_BITS
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.arrays.reading import largest_variable, read_arrays, variable_names

_ARRAY_FILES = (".npz", ".mat")
_NOTES = (".txt", ".md", ".rst", ".log", ".json", ".yaml", ".yml", ".csv", ".pdf", ".png", ".py")
_OPEN_FILES = 2
_DIGEST_SAMPLES = 1 << 18  # read at a time
_PROBED_FILES = 8  # at most, for the cautions that take an estimate or a second reading
_MOST_COARSE_LEVELS = 16
_INVERTED_BER = 0.65  # far above a guess's

Items = dict[Path, range]  # some of each file's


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
        return sorted(by_hash[: self._held_count(len(self.paths))])

    def split(self, items: Items) -> tuple[Items, Items]:
        """Those for training and those for validation. Of a single file, the last are held back."""
        if held := set(self.held_back()):
            training = {path: own for path, own in items.items() if path not in held}
            return training, {path: own for path, own in items.items() if path in held}
        ((path, whole),) = items.items()
        if len(whole) == 1:
            raise ValueError(
                f"{path} holds one slot or symbol, so none is left for validation. Give more; a "
                "radio needs about eight slots."
            )
        first = len(whole) - self._held_count(len(whole))
        return {path: whole[:first]}, {path: whole[first:]}

    def digest(self) -> str:
        """Of the files' names and contents, wherever their folder lies."""
        digest = hashlib.sha256()
        for path in [*self.paths, *filter(None, [self.frame])]:
            with path.open("rb") as file:
                digest.update(os.fsencode(path.name) + hashlib.file_digest(file, "sha256").digest())
            if is_sigmf(path):  # its samples may lie in other files
                recording = open_recording(path, self.options)
                for start in range(0, recording.length, _DIGEST_SAMPLES):
                    stop = min(start + _DIGEST_SAMPLES, recording.length)
                    digest.update(recording.read(start, stop).tobytes())
        return digest.hexdigest()[:12]

    def lacking(self, truth: str) -> list[Path]:
        return [path for path in self.paths if truth.lower() not in self._variables(path)]

    def misspelling(self, path: Path, truth: str) -> str:
        """A sentence for a message, if the file has a variable with nearly the truth's name."""
        others = self._variables(path) - {truth.lower()}
        close = difflib.get_close_matches(truth.lower(), others, 1, 0.8)
        return f"{path.name} holds {close[0]}, which may be a misspelling. " if close else ""

    def cautions(self) -> list[str]:
        """Likely mistakes that reading does not refuse, from a few files spread over all."""
        probed = self.paths[:: math.ceil(len(self.paths) / _PROBED_FILES)]
        found = []
        if coarse := next(filter(self._is_quantised_twice, probed), None):
            found.append(
                f"The samples in {coarse} are coarse already, and data.adc_bits quantises them "
                "again. Leave it out, unless that is what you want."
            )
        if inverted := next(filter(self._has_inverted_bits, probed), None):
            found.append(
                f"Most of the sent_bits in {inverted} are the opposite of what LMMSE detects, so "
                "they seem inverted. Map bits to symbols as TS 38.211 does, where 0 is positive."
            )
        return found

    def _is_quantised_twice(self, path: Path) -> bool:
        if self.options.adc_bits is None:
            return False
        try:
            with warnings.catch_warnings(action="ignore"):
                given = self._open(path, replace(self.options, adc_bits=None)).item(0).given
        except ValueError:  # observations of full resolution cannot be read without an ADC
            return False
        return given.adc_levels.shape[-1] <= _MOST_COARSE_LEVELS

    @torch.no_grad()
    def _has_inverted_bits(self, path: Path) -> bool:
        given, truths = self.open(path).item(0)
        if not isinstance(given, Slot) or "sent_bits" not in truths:
            return False
        if not set(truths["sent_bits"].unique().tolist()) <= {0, 1}:  # which is the loss's to judge
            return False
        where, sent = losses.data_bits(given, truths["sent_bits"])
        with warnings.catch_warnings(action="ignore"):
            detected = BussgangLMMSE()(given).llr[where] > 0
        return bool((detected != sent).float().mean() > _INVERTED_BER)

    def _held_count(self, total: int) -> int:
        return min(max(round(self._validation_share * total), 1), total - 1)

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
        if path.suffix.lower() in _NOTES or path.name.upper() in ("README", "LICENSE"):
            return False
        if self.frame is not None and self.frame.exists() and path.samefile(self.frame):
            return False
        options = CaptureOptions(datatype=self.options.datatype)
        return path.suffix.lower() in _ARRAY_FILES or is_stream(path, options)

    def _open(self, path: Path, options: CaptureOptions | None = None) -> File:
        options = options or self.options
        try:
            if self.frame is not None:
                self._check_options_for_slots(path)
                bursts = Bursts.find(path, self.frame, options, self._bursts.get(path))
                self._bursts[path] = bursts.found
                file = self._of_slots(path, bursts)
            elif is_stream(path, options):
                raise ValueError("It is a stream. Describe its bursts with data.frame=FILE.")
            elif holds_slots(path, options.struct):
                self._check_options_for_slots(path)
                file = self._of_slots(path, SavedSlots.read(path, options))
            elif not self._variables(path) & {"data_subcarriers", "taps", "response"}:
                raise ValueError(
                    "It holds neither a slot's pilots and data nor an observation's channel. If it "
                    "is an uncut stream, describe its bursts with data.frame=FILE."
                )
            else:
                file = self._of_observations(path, options)
        except ValueError as error:
            raise _in_file(path, error) from None

        def item(index: int) -> Item:
            try:
                return file.item(index)
            except ValueError as error:
                raise _in_file(path, error) from None

        return File(file.size, item)

    def _check_options_for_slots(self, path: Path) -> None:
        has_frame, is_bare_iq = self.frame is not None, bool(datatype_of(path, self.options))
        if unused := self.options.unused_by_slots(has_frame=has_frame, is_bare_iq=is_bare_iq):
            raise ValueError(
                f"data.{unused} does not apply to slots or streams, whose axes and frame are "
                "fixed. Leave it out."
            )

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

    def _of_observations(self, path: Path, options: CaptureOptions) -> File:
        capture, truths = read_capture(path, options), self._read_truths(path)
        batch = capture.batch_shape
        if "clean_signal" in truths:
            truths["clean_signal"] = capture.clean_signal  # with its axes in order

        def item(index: int) -> Item:
            place = tuple(map(int, np.unravel_index(index, batch)))
            given = capture.observation(tuple(slice(i, i + 1) for i in place))[(0,) * len(batch)]
            return Item(given, {k: _of_item(k, v, batch, place, None) for k, v in truths.items()})

        return File(math.prod(batch), item)

    def _variables(self, path: Path) -> set[str]:
        """The lower-case names of the arrays beside the samples."""
        if path.suffix.lower() not in _ARRAY_FILES:
            return set()
        struct, key = self.options.struct, self.options.variable or "samples"
        key = key.lower() if self.frame is None else largest_variable(path, key.lower(), struct)
        return variable_names(path, key, struct)

    def _read_truths(self, path: Path) -> dict[str, Any]:
        present = self._variables(path) if self.truths else set()
        if not (wanted := [name for name in map(str.lower, self.truths) if name in present]):
            return {}
        values = read_arrays(path, wanted, self.options.struct, self.options.ignore).values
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
