"""An uncut stream of samples, from SigMF or from an array in an .npz or .mat file."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.reading import MAX_ANTENNAS_OR_USERS
from unfolded_admm.storage.arrays.reading import largest_variable, read_arrays
from unfolded_admm.storage.arrays.variable import FileError

_BESIDE = ("adc_levels", "adc_thresholds", "noise_power")


class Recording(NamedTuple):
    length: int
    antennas: int
    source: Callable[[int, int], np.ndarray]
    known: dict[str, np.ndarray]  # the arguments of `Slot` that the file holds
    format: str

    def read(self, start: int, stop: int) -> np.ndarray:
        """Complex [stop - start, N]."""
        return self.source(start, stop).reshape(-1, self.antennas)


def is_sigmf(path: Path) -> bool:
    return any(suffix.startswith(".sigmf") for suffix in path.suffixes[-2:])


def open_recording(path: Path, options: CaptureOptions) -> Recording:
    return _from_sigmf(path) if is_sigmf(path) else _from_array(path, options)


def _from_array(path: Path, options: CaptureOptions) -> Recording:
    name = (options.variable or largest_variable(path, "samples", options.struct)).lower()
    values, kind = read_arrays(path, (name, *_BESIDE), options.struct, options.ignore)
    y = values.pop(name, np.empty(0)).squeeze()
    if not np.iscomplexobj(y) or y.ndim not in (1, 2):
        raise FileError(
            f"{path}: {name} is {y.dtype} {y.shape}, but a stream is complex [samples, antennas]. "
            "Save it as I + 1j*Q, or name another with --variable."
        )
    y = y.reshape(len(y), -1)
    y = y.T if y.shape[1] > len(y) else y
    _check_antennas(path, y.shape[1])
    return Recording(len(y), y.shape[1], lambda start, stop: y[start:stop], values, kind)


def _from_sigmf(path: Path) -> Recording:
    import sigmf  # takes a while, and few runs need it

    try:
        file = sigmf.fromfile(path, autoscale=False)
        if not isinstance(file, sigmf.SigMFFile):
            raise ValueError("it is a collection; give one recording with all the channels")
        kind, antennas = file.get_global_field("core:datatype"), file.num_channels
        length = file.sample_count
        file.read_samples(0, 1)
    except Exception as error:  # the package, JSON and tar each have errors of their own
        raise FileError(
            f"{path} cannot be read as SigMF ({error}). Its .sigmf-meta, in UTF-8 without a "
            "byte-order mark, and its .sigmf-data must lie side by side."
        ) from None
    if not kind.startswith("c"):
        raise FileError(f"{path} holds real samples ({kind}). Convert them to complex baseband.")
    if any(capture.get("core:header_bytes") for capture in file.get_captures()[1:]):
        raise FileError(f"{path} has headers between its captures. Save it without them.")
    _check_antennas(path, antennas)
    return Recording(length, antennas, lambda a, b: file.read_samples(a, b - a), {}, "sigmf")


def _check_antennas(path: Path, count: int) -> None:
    if count > MAX_ANTENNAS_OR_USERS:
        raise FileError(
            f"{path} has {count:,} antennas, over the limit of {MAX_ANTENNAS_OR_USERS:,}. "
            "A stream is [samples, antennas]."
        )
