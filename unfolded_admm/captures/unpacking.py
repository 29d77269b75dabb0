"""The regular files in a tar or zip archive, with no more than a piece of them in memory."""

import lzma
import os
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from gzip import BadGzipFile
from pathlib import Path, PurePosixPath
from typing import IO, Any

from unfolded_admm.captures.recording import Span
from unfolded_admm.storage.arrays.variable import FileError, check_size, check_variable_count
from unfolded_admm.storage.atomic import lacks_room

_DAMAGE = tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, BadGzipFile, EOFError


def members(path: Path) -> dict[PurePosixPath, Span]:
    """A plain tar is read in place. Any other is unpacked into one temporary file."""
    try:
        with path.open("rb") as file:
            start = file.read(262)
        if start[257:] != b"ustar":
            return _unpacked(_of_zip(path) if start[:2] == b"PK" else _of_tar(path), path)
        with tarfile.open(path, "r:") as archive:
            regular = (m for m in archive if m.isfile() and not m.issparse())
            return {PurePosixPath(m.name): Span(path, m.offset_data, m.size) for m in regular}
    except _DAMAGE as error:
        if start[257:] != b"ustar" and not start.startswith((b"PK", b"\x1f\x8b", b"\xfd7zXZ")):
            raise FileError("It is no tar or zip archive. Give the .sigmf-meta instead.") from None
        reason = str(error).partition("\n")[0]
        raise FileError(f"It is damaged or cut short ({reason}). Copy it again.") from None
    except NotImplementedError:
        raise FileError("Python lacks its compression. Unpack it, and give its files.") from None
    except OSError as error:
        if not lacks_room(error):
            raise
        raise FileError("The temporary folder is full. Set TMPDIR to another one.") from None


Member = tuple[str, int, Callable[[], Any]]  # the name, the size, and what opens it


def _of_tar(path: Path) -> Iterator[Member]:
    with tarfile.open(path, "r:*") as archive:
        for member in archive:
            if member.isfile():
                yield member.name, member.size, partial(archive.extractfile, member)
        archive.fileobj.read(1 << 20)  # the padding, after which the checksum is tested


def _of_zip(path: Path) -> Iterator[Member]:
    with zipfile.ZipFile(path) as archive:
        check_size("The archive", sum(m.file_size for m in archive.infolist()), path.stat().st_size)
        for member in archive.infolist():
            if member.flag_bits & 1:
                raise FileError("It is encrypted. Unpack it, and give the .sigmf-meta.")
            yield member.filename, member.file_size, partial(archive.open, member)


class _Temporary:
    """A file that is removed once nothing refers to it."""

    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="unfolded-admm-")
        self.path = Path(name)
        self.file: IO[bytes] = os.fdopen(descriptor, "wb")
        weakref.finalize(self, self.path.unlink, missing_ok=True)


def _unpacked(found: Iterator[Member], path: Path) -> dict[PurePosixPath, Span]:
    spans, copy = {}, _Temporary()
    with copy.file:
        for count, (name, size, opened) in enumerate(found):
            check_variable_count(count)
            check_size("The archive", copy.file.tell() + size, path.stat().st_size)
            spans[PurePosixPath(name)] = Span(copy.path, copy.file.tell(), size, copy)
            with opened() as source:
                shutil.copyfileobj(source, copy.file)
    return spans
