"""Write a file whole or not at all."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


class NoRoomError(OSError):
    """The disk or the quota is full, or a file has reached the limit of its size."""

    def __str__(self) -> str:
        return (
            f"{self.filename or 'A file'} could not be written: {self.strerror}. Free some space "
            "or write to another disk, and try again. What was saved before is intact."
        )


def lacks_room(error: BaseException | None, path: Path | None = None) -> NoRoomError | None:
    """The lack of room behind an error. A writer that fails often fails again as it closes."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            name = error.filename if path is None else str(path)
            return NoRoomError(error.errno, os.strerror(error.errno), name)
        error = None if error.__suppress_context__ else error.__context__
    return None


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds."""
    target = Path(os.path.expanduser(path))
    temporary = target.with_name(f".partial-{uuid.uuid4().hex}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except Exception as error:
        if full := lacks_room(error, target):
            raise full from None
        raise
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
