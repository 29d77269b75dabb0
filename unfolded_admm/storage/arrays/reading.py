"""Find the wanted variables in a file, whatever its format, their case or their struct."""

import difflib
import errno
import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_admm.storage.arrays import mat5, mat73, npz
from unfolded_admm.storage.arrays.variable import FileError, Variable, check_size
from unfolded_admm.version import check_format_version

FORMAT_VERSION = 1
_READERS = {"npz": npz.variables, "5": mat5.variables, "7.3": mat73.variables}


class Arrays(NamedTuple):
    values: dict[str, np.ndarray]  # by lower-case name; empty variables count as absent
    format: str  # "npz", or the MAT version: "5" (which 6 and 7 share) or "7.3"


def read_arrays(
    path: str | os.PathLike[str],
    names: Sequence[str],
    struct: str | None = None,
    ignore: Collection[str] = (),
    struct_option: str = "--struct ",
) -> Arrays:
    """Read those of `names` that the file has, from where the first of them is."""
    with _opened(Path(path)) as (top, kind, stored):
        scope = _scope(top, names[0], struct, stored, struct_option)
        scope = [variable for variable in scope if variable.name.lower() not in ignore]
        wanted = _wanted(scope, [*names, "format_version"])
        check_size(", ".join(wanted), sum(v.size for v in wanted.values()), stored)
        if "format_version" in wanted:
            _check_version(wanted.pop("format_version").read())
        values = {name: _plain(variable.read()) for name, variable in wanted.items()}
    absent = [name for name in names if name not in wanted and name not in ignore]
    _warn_of_near_misses(absent, [v for v in scope if v.name.lower() not in names], top)
    return Arrays({name: value for name, value in values.items() if value.size}, kind)


def variable_names(path: Path, key: str, struct: str | None) -> set[str]:
    """The lower-case names of the variables that lie beside `key`."""
    with _opened(path) as (top, _, stored):
        return {v.name.lower() for v in _scope(top, key, struct, stored, "--struct ")}


def largest_variable(path: Path, usual: str, struct: str | None) -> str:
    """The name of the one array that makes up most of the file, unless one is named `usual`."""
    with _opened(path) as (top, _, _):
        sizes = {v.name.lower(): v.size for v in top if not v.fields}
        large = [name for name, size in sizes.items() if size > 0.9 * sum(v.size for v in top)]
    return large[0] if large and usual not in sizes and struct is None else usual


@contextmanager
def _opened(path: Path) -> Iterator[tuple[list[Variable], str, int]]:
    """The variables, the format and the file's size. Errors name the file."""
    if not path.is_file():
        raise FileError(f"{path} is not a file. Check the path.")
    try:
        kind = _format(path)
        with _READERS[kind](path) as top:
            yield top, kind, path.stat().st_size
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    except MemoryError:
        raise FileError(f"{path} does not fit into memory. Split it into several files.") from None
    except PermissionError:
        raise FileError(f"{path} may not be read. Check its permissions.") from None
    except Exception as error:  # zipfile, zlib, HDF5 and SciPy each have errors of their own
        if isinstance(error, OSError) and error.errno == errno.EIO:
            raise FileError(f"{path} cannot be read: {error.strerror}. Check the disk.") from None
        raise FileError(f"{path} is damaged or cut short ({error}). Save it again.") from None


def _format(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"PK"):
        return "npz"
    if start[124:] in (b"\0\1IM", b"\1\0MI"):
        return "5"
    if start[124:] in (b"\0\2IM", b"\2\0MI"):
        return "7.3"
    raise FileError(
        "It is neither an .npz file nor a MAT-file of version 5 to 7.3. Write it with np.savez, "
        "or with save('-v7', ...), which Octave does not do by default. For a stream of bare I and "
        "Q, pass its --datatype."
    )


def _scope(
    top: list[Variable], key: str, struct: str | None, stored: int, option: str
) -> list[Variable]:
    """The top level, or the fields of the one struct that holds `key`."""
    if struct is None and any(v.name.lower() == key and not v.fields for v in top):
        return top
    holders, unpacked = {}, 0
    for variable in top:
        if variable.fields and struct in (None, variable.name):
            unpacked += variable.size
            check_size(f"The struct {variable.name}", unpacked, stored)
            fields = variable.fields()
            if any(field.name.lower() == key for field in fields):
                holders[variable.name] = fields
    if len(holders) > 1:
        raise FileError(
            f"The structs {', '.join(holders)} each hold {key}. "
            f"Choose one, as in {option}{next(iter(holders))}."
        )
    if holders:
        return next(iter(holders.values()))
    if len(top) == 1 and not top[0].fields and not top[0].size:
        top[0].read()  # a pickled dict or a struct array says why it cannot be searched
    held = ", ".join(repr(variable.name) for variable in top[:20]) or "nothing"
    place = "at the top or in a struct" if struct is None else f"in a struct {struct}"
    raise FileError(f"It has no variable {key} {place}. It holds {held}. Save one by that name.")


def _wanted(scope: list[Variable], names: list[str]) -> dict[str, Variable]:
    exact = {variable.name for variable in scope}
    wanted: dict[str, Variable] = {}
    for variable in scope:
        name = variable.name.lower()
        if name not in names or (name in exact and variable.name != name):
            continue
        if name in wanted:
            raise FileError(
                f"Both {wanted[name].name} and {variable.name} could be {name}. Save only one."
            )
        wanted[name] = variable
    return wanted


def _check_version(value: np.ndarray) -> None:
    version = value.item() if value.size == 1 and value.dtype.kind in "iuf" else None
    check_format_version("It", version or 0, FORMAT_VERSION, FileError)
    if version != FORMAT_VERSION:
        raise FileError(f"Its format_version is {value!s:.40}. Use {FORMAT_VERSION}, or omit it.")


def _plain(values: np.ndarray) -> np.ndarray:
    """Compound complex numbers as NumPy's own."""
    if set(values.dtype.names or ()) != {"real", "imag"}:
        return values
    dtype = np.result_type(values["real"], np.complex64)
    part = np.finfo(dtype).dtype
    if values.dtype == np.dtype([("real", part), ("imag", part)]):
        return values.view(dtype)
    result = values["real"].astype(dtype)
    result.imag = values["imag"]
    return result


def _warn_of_near_misses(absent: list[str], extra: list[Variable], top: list[Variable]) -> None:
    """An optional variable that is misspelt or misplaced would otherwise go unnoticed."""
    for variable in extra:
        for name in difflib.get_close_matches(variable.name.lower(), absent, n=1, cutoff=0.88):
            warnings.warn(f"{variable.name} is not read. If it is {name}, rename it.", stacklevel=3)
    for variable in top:
        if variable.name.lower() in absent:
            warnings.warn(
                f"{variable.name} is not read, as it is outside the struct.", stacklevel=3
            )
