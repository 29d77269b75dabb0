"""NumPy's `.npz`: a zip archive of `.npy` files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from unfolded_admm.storage.arrays.variable import (
    Variable,
    check_variable_count,
    item_size,
    struct,
    unreadable,
)


@contextmanager
def variables(path: Path) -> Iterator[list[Variable]]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_variable_count(len(members))
        yield [_variable(archive, member) for member in members]


def write(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _variable(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    name = member.filename.removesuffix(".npy")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile unpacks the other methods without a bound, even to read a header.
        return unreadable(name, "compressed in a way that NumPy does not write. Use np.savez.")
    with archive.open(member) as stream:
        short = npy.read_magic(stream) == (1, 0)
        if not short and int.from_bytes(stream.read(4), "little") >= 1 << 16:
            return unreadable(name, "an array with an oversized header. Save a plain array.")
        stream.seek(npy.MAGIC_LEN)
        shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(
            stream
        )
    if dtype.hasobject:
        return unreadable(
            name,
            "a pickled Python object, such as None or a dict, and those are never loaded. "
            "Save plain arrays with np.savez(path, **variables), and leave out what is None.",
        )
    size = abs(math.prod(shape)) * item_size(dtype)

    @cache
    def read() -> np.ndarray:
        with archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    def field(key: str) -> np.ndarray:
        return read()[key].reshape(dtype[key].shape)

    if dtype.names and set(dtype.names) != {"real", "imag"} and math.prod(shape) == 1:
        keys = dtype.names
        return struct(name, size, lambda: [Variable(key, 0, partial(field, key)) for key in keys])
    return Variable(name, size, read)
