"""MAT-files of versions 5 to 7.

SciPy decodes the values. It would allocate whatever a header declares, and load a struct whole,
so this module walks the headers and hands it one checked array at a time.
"""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from unfolded_admm.storage.arrays.mat5_stream import BLOCK, ElementStream
from unfolded_admm.storage.arrays.variable import (
    Variable,
    check_variable_count,
    matlab_object,
    struct,
)

MAX_VARIABLE_BYTES = (2 << 30) - 1024

_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED = 1, 5, 6, 14, 15
_CELL, _STRUCT, _CHAR, _OPAQUE = 1, 2, 4, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
# Bytes a value: in memory by array class, and in the file by data type (at most, for text).
_CLASS_BYTES = {_CHAR: 4, 6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4, 14: 8, 15: 8}
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 4, 17: 4, 18: 4}


class _Header(NamedTuple):
    name: str
    flags: int
    shape: tuple[int, ...]
    body: int  # where the values or fields start
    end: int

    @property
    def array_class(self) -> int:
        return self.flags & 0xFF

    @property
    def parts(self) -> int:
        return 2 if self.flags & _COMPLEX else 1


@contextmanager
def variables(path: Path) -> Iterator[list[Variable]]:
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        start, length, found = 128, file.seek(0, os.SEEK_END), []
        while start < length:
            kind, size = ElementStream(file, order, start, 8, compressed=False).words(2)
            if kind == _COMPRESSED:
                stream = ElementStream(file, order, start + 8, size, compressed=True)
                header = _header(stream)
                start += 8 + size
            else:
                stream = ElementStream(file, order, start, size + 8, compressed=False)
                _skip(stream, header := _header(stream))
                start += stream.position
            if start > length:
                raise EOFError("the file ends early")
            stream.rewind()  # frees its buffers
            found.append(_variable(stream, header, whole=True))
            check_variable_count(len(found))
        yield found


def write(path: Path, arrays: dict[str, Any]) -> None:
    scipy.io.savemat(path, arrays, appendmat=False)


def _header(stream: ElementStream) -> _Header:
    kind, size = stream.words(2)
    end = stream.position + size
    if kind != _MATRIX:
        raise ValueError(f"an element has the type {kind}")
    if size == 0:
        return _Header("", 6, (0, 0), end, end)
    flags = int(stream.short_element("u4")[0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(stream.short_element("u4").tolist())
    name = stream.short_element("u1").tobytes().decode("latin1")
    return _Header(name, flags, shape, stream.position, end)


def _variable(stream: ElementStream, header: _Header, whole: bool) -> Variable:
    if header.array_class in _CLASS_BYTES:
        value_bytes = _CLASS_BYTES[header.array_class]
        value_bytes = 2 * max(value_bytes, 4) if header.parts == 2 else value_bytes
        size = math.prod(header.shape) * value_bytes
        return Variable(header.name, size, partial(_read, stream, header, whole))
    if whole and header.array_class == _STRUCT and math.prod(header.shape) == 1:
        return struct(header.name, header.end, partial(_fields, stream, header))
    return matlab_object(header.name)


def _fields(stream: ElementStream, parent: _Header) -> list[Variable]:
    stream.seek(parent.body)
    found = []
    for name in _field_names(stream):
        header = _header(stream)._replace(name=name)
        if header.end > parent.end:
            raise ValueError(f"the field {name} is longer than its struct")
        found.append(_variable(stream, header, whole=False))
        _skip(stream, header)
    stream.verify()
    return found


def _field_names(stream: ElementStream) -> list[str]:
    width = int(stream.short_element("u4")[0])
    names = stream.short_element("u1").tobytes().decode("latin1")
    return [names[i : i + width].partition("\0")[0] for i in range(0, len(names), width)]


def _skip(stream: ElementStream, header: _Header) -> None:
    """Octave overstates the length of a tiny character matrix, and of what holds one."""
    count = math.prod(header.shape)
    if header.array_class == _CHAR and count:
        _, size, padding = stream.tag()
        stream.seek(min(stream.position + size + padding, header.end))
    elif header.array_class in (_CELL, _STRUCT) and 0 < count < header.end - header.body < BLOCK:
        for _ in range(count * (1 if header.array_class == _CELL else len(_field_names(stream)))):
            if (inner := _header(stream)).end > header.end:
                raise ValueError("an element is longer than what holds it")
            _skip(stream, inner)
    else:
        stream.seek(header.end)


def _read(stream: ElementStream, header: _Header, whole: bool) -> np.ndarray:
    count, rank = math.prod(header.shape), len(header.shape)
    if count == 0:
        return np.empty(0)

    def words(*values: int) -> bytes:
        return np.array(values, stream.order + "u4").tobytes()

    with tempfile.SpooledTemporaryFile(16 * BLOCK) as alone:
        alone.write(b"MATLAB".ljust(124) + (b"\0\1IM" if stream.order == "<" else b"\1\0MI"))
        alone.write(words(_MATRIX, header.end, _UINT32, 8, header.flags, 0))
        alone.write(words(_INT32, 4 * rank, *header.shape, *[0] * (rank % 2)))
        alone.write(words(_INT8, 1) + b"x".ljust(8, b"\0"))
        stream.seek(header.body)
        for _ in range(header.parts):
            kind, size, padding = stream.tag()
            most = count * _TYPE_BYTES.get(kind, 0)
            if not (count <= size <= most if header.array_class == _CHAR else 0 < size == most):
                raise ValueError(f"{header.name} does not hold the values that it declares")
            alone.write(words(kind, size))
            alone.writelines(stream.blocks(size))
            alone.write(bytes(-size % 8))
            stream.read(padding)
        if whole:
            stream.verify()
        values = scipy.io.loadmat(alone, variable_names=["x"])["x"]
    if header.flags & _LOGICAL:
        return values.astype(bool)
    if header.array_class == 6 and values.dtype.kind != "U":
        # MATLAB stores whole-valued doubles in the narrowest integer type that holds them.
        return values.astype(np.result_type(values, np.float64), copy=False)
    return values
