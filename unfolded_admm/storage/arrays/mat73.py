"""MAT-files of version 7.3: HDF5 behind a 512-byte header, with every array's axes reversed."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfolded_admm.storage.arrays.variable import (
    Variable,
    check_variable_count,
    item_size,
    matlab_object,
    struct,
    unreadable,
)

_CLASSES = {"float64": "double", "float32": "single"}
_ELSEWHERE = "a link to data elsewhere, which is never followed. Save the array itself."


@contextmanager
def variables(path: Path) -> Iterator[list[Variable]]:
    with h5py.File(path, "r") as file:
        yield _members(file)


def write(path: Path, arrays: dict[str, Any]) -> None:
    with _LateFailing(path, "w+") as raw, h5py.File(raw, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            _write_variable(file, name, value)
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")


class _LateFailing(io.FileIO):
    """Keeps a failed write to itself until it is left, since HDF5 can crash after one."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)  # which would hold HDF5's buffer
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def __exit__(self, *_: Any) -> None:
        self.close()
        if self._failure is not None:
            raise self._failure


def _members(group: h5py.Group) -> list[Variable]:
    check_variable_count(len(group))
    return [_variable(group, name) for name in group if not name.startswith("#")]


def _variable(group: h5py.Group, name: str) -> Variable:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return unreadable(name, _ELSEWHERE)
    node = group[name]
    if isinstance(node, h5py.Group) and _class(node) in ("struct", ""):
        return struct(name, 0, partial(_members, node))
    if not isinstance(node, h5py.Dataset) or node.dtype.hasobject:
        return matlab_object(name)
    if "MATLAB_object_decode" in node.attrs or _class(node) == "string":
        return matlab_object(name)
    if node.external or node.is_virtual:
        return unreadable(name, _ELSEWHERE)
    if node.attrs.get("MATLAB_empty", 0) or node.shape is None:
        return Variable(name, 0, lambda: np.empty(0))
    # HDF5 unpacks a chunk whole, however little of it the array uses.
    size = 4 if _class(node) == "char" else item_size(node.dtype)
    count = max(math.prod(node.shape), math.prod(node.chunks or ()))
    return Variable(name, count * size, partial(_read, node))


def _class(node: h5py.HLObject) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _read(node: h5py.Dataset) -> np.ndarray:
    values = np.asarray(node[()])
    if _class(node) == "char":
        rows = values.T.reshape(-1, len(np.atleast_1d(values))).astype("<u2")
        return np.array([row.tobytes().decode("utf-16-le") for row in rows])
    return (values.astype(bool) if _class(node) == "logical" else values).T


def _write_variable(file: h5py.File, name: str, value: Any) -> None:
    if isinstance(value, str):
        node = file.create_dataset(
            name, data=np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
        )
        node.attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
        return
    values = np.atleast_2d(value)
    while values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    part = values.real.dtype
    stored = np.dtype([("real", part), ("imag", part)]) if np.iscomplexobj(values) else part
    node = file.create_dataset(name, values.shape[::-1], stored)
    node.attrs["MATLAB_class"] = np.bytes_(_CLASSES.get(part.name, part.name))
    # One slab at a time, because reversing the axes copies.
    for index, slab in enumerate(values.T):
        node[index] = np.ascontiguousarray(slab).view(stored)
