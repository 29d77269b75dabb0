"""A variable that a file declares, and the limits on what is read."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

MAX_BYTES = 16 << 30
# Even 1-bit samples stored as doubles shrink only about 50 times; zeros shrink 1000 times.
MAX_EXPANSION = 500
EXPANSION_APPLIES_FROM = 256 << 20
MAX_VARIABLES = 100_000


class FileError(ValueError):
    """Something about a file that its owner can put right. The message says how."""


class Variable(NamedTuple):
    """Nothing is decompressed until `read` or `fields` is called."""

    name: str
    size: int  # the bytes that `read`, or `fields`, would unpack
    read: Callable[[], np.ndarray]
    fields: Callable[[], list["Variable"]] | None = None  # set for a struct


def unreadable(name: str, what: str) -> Variable:
    """A variable that is an error only if it is asked for."""

    def refuse() -> NoReturn:
        raise FileError(f"{name} is {what}")

    return Variable(name, 0, refuse)


def item_size(dtype: np.dtype) -> int:
    """In memory, where a pair of small integers becomes a complex number of two floats."""
    if set(dtype.names or ()) != {"real", "imag"} or dtype["real"].kind not in "biuf":
        return dtype.itemsize
    return max(np.result_type(dtype["real"], np.complex64).itemsize, dtype.itemsize)


def struct(name: str, size: int, fields: Callable[[], list[Variable]]) -> Variable:
    return unreadable(name, "a struct. Save a plain array.")._replace(size=size, fields=fields)


def matlab_object(name: str) -> Variable:
    return unreadable(
        name,
        "a MATLAB string, cell, sparse matrix, struct array or object. Save a plain array: "
        "full(x) for a sparse matrix, and char(x) or single quotes for text.",
    )


def check_size(what: str, size: int, stored: int | None = None) -> None:
    """Refuse `size` bytes in memory, which come from a file of `stored` bytes."""
    if size > MAX_BYTES:
        raise FileError(
            f"{what} would take {size / 2**30:,.1f} GiB, over the limit of {MAX_BYTES >> 30} GiB. "
            "Split the data into several files."
        )
    if stored is not None and size > max(EXPANSION_APPLIES_FROM, MAX_EXPANSION * stored):
        raise FileError(
            f"{what} would expand to {size / 2**20:,.0f} MiB from a file of {stored:,} bytes, over "
            f"the limit of {MAX_EXPANSION} times. If the data is real, save it uncompressed."
        )


def check_variable_count(count: int) -> None:
    if count > MAX_VARIABLES:
        raise FileError(
            f"It holds more variables than the limit of {MAX_VARIABLES:,}. Save only those needed."
        )
