"""Open a stream, whichever way it is stored."""

from pathlib import Path

import numpy as np

from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.recording import Recording, Span, check_antennas, interleaved, part_type
from unfolded_admm.captures.sigmf import is_sigmf, open_sigmf
from unfolded_admm.storage.arrays.reading import largest_variable, read_arrays
from unfolded_admm.storage.arrays.variable import FileError

_BESIDE = ("adc_levels", "adc_thresholds", "noise_power")
# How the names of bare IQ files end, by SigMF's datatype. gqrx writes _fc.raw.
_ENDINGS = {
    "cf32_le": (".cf32", ".fc32", ".cfile", ".complex", "_fc.raw"),
    "cf64_le": (".cf64", ".fc64"),
    "ci16_le": (".cs16", ".sc16", ".ci16"),
    "cu16_le": (".cu16",),
    "ci8": (".cs8", ".sc8", ".ci8"),
    "cu8": (".cu8",),
}


def is_stream(path: Path, options: CaptureOptions) -> bool:
    return bool(is_sigmf(path) or datatype_of(path, options) or options.variable)


def datatype_of(path: Path, options: CaptureOptions) -> str | None:
    """Of a bare IQ file."""
    named = (kind for kind, endings in _ENDINGS.items() if path.name.lower().endswith(endings))
    return options.datatype or next(named, None)


def open_recording(path: Path, options: CaptureOptions) -> Recording:
    datatype = datatype_of(path, options)
    if not (datatype or is_sigmf(path)):
        return _from_array(path, options)
    if not path.exists() and path.suffix == ".sigmf":  # the name that a pair of files shares
        path = next(filter(Path.exists, [path.with_suffix(".sigmf-meta")]), path)
    if not path.is_file():
        raise FileError(f"{path} is not a file. Check the path.")
    try:
        if datatype is None:
            return open_sigmf(path)
        span, antennas = Span(path, 0, path.stat().st_size), options.antennas
        return interleaved("It", span, part_type(datatype), 1 if antennas is None else antennas)
    except FileError as error:
        raise FileError(f"{path}: {error}") from None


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
    check_antennas(y.shape[1])
    return Recording(len(y), y.shape[1], lambda start, stop: y[start:stop], values, kind)
