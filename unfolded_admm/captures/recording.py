"""An uncut stream that is read in pieces, and the interleaved I and Q that SDRs write."""

import bisect
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfolded_admm.captures.reading import MAX_ANTENNAS_OR_USERS
from unfolded_admm.storage.arrays.variable import FileError


class Recording(NamedTuple):
    length: int
    antennas: int
    read: Callable[[int, int], np.ndarray]  # from a start and a stop to complex [samples, N]
    known: dict[str, np.ndarray]  # the arguments of `Slot` that the file holds
    format: str
    sample_rate_hz: float | None = None
    breaks: tuple[int, ...] = ()  # the samples that do not follow on from the one before
    origin: tuple[Any, ...] = ()  # the first sample's number and its centre frequency
    verify: Callable[[], object] = lambda: None  # checks a hash, which takes a while


class Span(NamedTuple):
    """Some bytes of a file."""

    path: Path
    first: int
    size: int
    owner: Any = None  # a temporary file lasts as long as this does

    def read(self, start: int, count: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.first + start)
            return file.read(min(count, self.size - start))


def part_type(datatype: object) -> np.dtype:
    """That of I and Q, from SigMF's name for a sample's type."""
    found = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", str(datatype).lower())
    if found is None:
        raise FileError(f"The datatype {datatype!r:.40} is unknown. Give one like cf32_le or cu8.")
    if found[1] == "r":
        raise FileError(f"It holds real samples ({datatype}). Convert them to complex baseband.")
    return np.dtype(f"{'>' if found[3] == '_be' else '<'}{found[2][0]}{int(found[2][1:]) // 8}")


def interleaved(
    name: str, span: Span, part: np.dtype, antennas: int, headers: Sequence[tuple[int, int]] = ()
) -> Recording:
    """Each of the ascending `headers` is a sample and the number of other bytes before it."""
    check_antennas(antennas)
    width = 2 * part.itemsize * antennas
    length, rest = divmod(span.size - sum(count for _, count in headers), width)
    if length <= 0:
        raise FileError(f"{name} holds no whole sample. Check that the recorder wrote any.")
    if rest:
        warnings.warn(
            f"{name} ends within a sample, whose {rest} bytes are left out. If the recorder was "
            "not cut off, check the datatype and the number of channels.",
            stacklevel=2,
        )
    firsts, skipped = (
        [0, *(first for first, _ in headers)],
        np.cumsum([0, *(n for _, n in headers)]),
    )

    def raw(start: int, stop: int) -> np.ndarray:
        chunks = []
        while start < stop:
            chunk = bisect.bisect(firsts, start)
            end = min([stop, *firsts[chunk : chunk + 1]])
            chunks.append(span.read(start * width + int(skipped[chunk - 1]), (end - start) * width))
            start = end
        return np.frombuffer(b"".join(chunks), part)

    # A shorter ADC's codes in the low bits never come near mid-scale. They stay codes.
    middle = 2.0 ** (8 * part.itemsize - 1)
    full = part.kind == "u" and raw(0, min(length, (1 << 22) // width)).max() >= middle / 2

    def read(start: int, stop: int) -> np.ndarray:
        with np.errstate(all="ignore"):  # a wrong datatype gives any bits
            parts = (raw(start, stop) - middle * full).astype(np.float32)
        return parts.view(np.complex64).reshape(-1, antennas)

    return Recording(length, antennas, read, {}, "iq")


def side_by_side(recordings: Sequence[Recording]) -> Recording:
    """Recordings that began together, as the antennas of one array."""
    if len(recordings) == 1:
        return recordings[0]
    lengths, rates = [r.length for r in recordings], {r.sample_rate_hz for r in recordings} - {None}
    if len(rates) > 1:
        raise FileError("Its recordings differ in their sample rates. Give one of them alone.")
    if len({r.origin for r in recordings}) > 1:
        warnings.warn(
            "The recordings differ in their centre frequency or their first sample's number, but "
            "are read as the antennas of one array. If they are not, give one of them alone.",
            stacklevel=2,
        )
    if min(lengths) < max(lengths):
        warnings.warn(
            f"The recordings have {min(lengths):,} to {max(lengths):,} samples. They are taken to "
            "begin together, and are read as far as the shortest goes.",
            stacklevel=2,
        )
    check_antennas(antennas := sum(r.antennas for r in recordings))
    return recordings[0]._replace(
        length=min(lengths),
        antennas=antennas,
        read=lambda start, stop: np.hstack([r.read(start, stop) for r in recordings]),
        verify=lambda: [r.verify() for r in recordings],
        sample_rate_hz=next(iter(rates), None),
        breaks=tuple(sorted({place for r in recordings for place in r.breaks})),
    )


def check_antennas(count: int) -> None:
    if not 0 < count <= MAX_ANTENNAS_OR_USERS:
        raise FileError(
            f"It has {count:,} antennas, but the limit is 1 to {MAX_ANTENNAS_OR_USERS:,}. "
            "A stream is [samples, antennas]."
        )
