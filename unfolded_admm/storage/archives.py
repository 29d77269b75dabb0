"""Files of `torch.save`. Anyone may have made one, so nothing in it is run or inflated."""

import io
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from unfolded_admm.storage.atomic import atomic_path

MAX_BYTES = 2**26  # some hundred times a checkpoint of the default model


def write_archive(content: Any, path: str | os.PathLike[str]) -> None:
    # Given a name, torch.save would write that temporary name into the file.
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def read_archive(path: Path) -> Any:
    """The tensors and plain values in a file, on the CPU."""
    try:
        with path.open("rb") as file:
            return _unpickle(_checked_copy(file, path), path)
    except OSError as error:
        cure = "its permissions" if isinstance(error, PermissionError) else "the path and the disk"
        raise ValueError(f"{path} cannot be read: {error.strerror}. Check {cure}.") from None


def _checked_copy(file: BinaryIO, path: Path) -> BinaryIO:
    """The members that pass their checksums, in a new archive.

    Torch heeds header fields that no checksum covers, and reads a damaged one as other weights.
    """
    if file.read(4) != b"PK\x03\x04":
        raise foreign(path)
    size, intact, copy = path.stat().st_size, False, io.BytesIO()
    try:
        if size <= MAX_BYTES:
            with zipfile.ZipFile(file) as archive, zipfile.ZipFile(copy, "w") as checked:
                size = sum(member.file_size for member in archive.infolist())
                for member in archive.infolist() if size <= MAX_BYTES else ():
                    checked.writestr(member.filename, archive.read(member))
                intact = True
    except MemoryError:
        raise
    except Exception:  # zipfile has no one error for a damaged file
        intact = False
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds {size / 2**20:.0f} MiB, but a model or checkpoint may hold at most "
            f"{MAX_BYTES // 2**20} MiB. Check that it is the right file."
        )
    if not intact:
        raise ValueError(f"{path} is truncated or damaged. Copy or save it again.")
    copy.seek(0)
    return copy


def _unpickle(file: BinaryIO, path: Path) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about foreign files, which get our own message
            return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            f"{path} holds pickled Python objects, which could run code, so it was not opened. "
            "Write models with unfolded_admm.save, not torch.save."
        ) from None
    except MemoryError:
        raise
    except Exception:  # nor has torch for a foreign one
        raise foreign(path) from None


def foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not an unfolded-admm model or checkpoint. "
        "Pass a file written by unfolded_admm.save or by training."
    )
