"""Write named arrays whole or not at all, and over nothing unasked."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_admm.storage.arrays import mat5, mat73, npz
from unfolded_admm.storage.arrays.reading import FORMAT_VERSION
from unfolded_admm.storage.arrays.variable import FileError
from unfolded_admm.storage.atomic import atomic_path


def check_output(
    path: Path, force: bool, inputs: Iterable[Path] = (), suffixes: Sequence[str] = (".npz", ".mat")
) -> None:
    """Say now what would stop `write_arrays` later."""
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise FileError(f"{path} is an input, and those are never overwritten. Choose another -o.")
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise FileError(
            f"The output {path} must be a file whose name ends in {' or '.join(suffixes)}."
        )
    if os.path.lexists(path) and not force:
        raise FileError(f"{path} exists. Choose another -o, or pass --force to replace it.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise FileError(f"{folder} is not a folder that can be written to. Choose another -o.")


def write_arrays(
    path: Path, arrays: dict[str, Any], mat_version: str = "5", force: bool = False
) -> None:
    """The suffix sets the format. Arrays too large for MAT version 5 go into version 7.3."""
    if path.suffix.lower() == ".npz":
        write = npz.write
    elif max(np.asarray(value).nbytes for value in arrays.values()) > mat5.MAX_VARIABLE_BYTES:
        write = mat73.write
    else:
        write = mat5.write if mat_version == "5" else mat73.write
    with atomic_path(path) as temporary:
        write(temporary, {**arrays, "format_version": FORMAT_VERSION})
        check_output(path, force)  # another run may have taken the name meanwhile
