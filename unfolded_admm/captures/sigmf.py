"""Recordings, collections and archives of the Signal Metadata Format (SigMF), version 1.2.

The `sigmf` package unpacks a compressed archive into memory, so this reads the format itself.
"""

import hashlib
import json
import math
import re
import warnings
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

from unfolded_admm.captures import unpacking
from unfolded_admm.captures.recording import Recording, Span, interleaved, part_type, side_by_side
from unfolded_admm.storage.arrays.variable import FileError

_SUFFIX = re.compile(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", re.IGNORECASE)
_MOST_METADATA, _PIECE = 64 << 20, 1 << 22  # bytes
_MOST_COUNT = 2**64 - 1

Files = Callable[[PurePosixPath], Span | None]


def is_sigmf(path: Path) -> bool:
    return bool(_SUFFIX.search(path.name))


def open_sigmf(path: Path) -> Recording:
    """Several recordings are the antennas of one array."""
    name, kind = PurePosixPath(path.name), path.suffix.lower()
    if kind in (".sigmf-meta", ".sigmf-data", ".sigmf-collection"):
        files: Files = lambda own: _beside(path, own)  # noqa: E731
        names = [name if kind != ".sigmf-data" else name.with_suffix(".sigmf-meta")]
    else:
        members = unpacking.members(path)
        files, names = members.get, _ending(members, ".sigmf-collection")
        names = names[:1] or _ending(members, ".sigmf-meta")
        if len(names) == len(datasets := _ending(members, ".sigmf-data")) == 1:
            members.setdefault(names[0].with_suffix(".sigmf-data"), members[datasets[0]])
    if names and names[0].suffix.lower() == ".sigmf-collection":
        names = _streams(names[0], files)
    if not names:
        raise FileError("It lists no SigMF recording. Check that it is the right file.")
    return side_by_side([_recording(name, files) for name in names])


def _beside(path: Path, name: PurePosixPath) -> Span | None:
    own = path.parent / name
    return Span(own, 0, own.stat().st_size) if own.is_file() else None


def _ending(members: dict[PurePosixPath, Span], suffix: str) -> list[PurePosixPath]:
    """In natural order, so that rx2 comes before rx10. macOS adds files that begin with ._"""
    names = [n for n in members if n.suffix.lower() == suffix and not n.name.startswith("._")]
    return sorted(names, key=lambda n: re.sub(r"\d+", lambda m: m[0].zfill(20), str(n)))


def _streams(name: PurePosixPath, files: Files) -> list[PurePosixPath]:
    names = []
    for stream in _field(
        _field(_json(name, files), "collection", dict, {}), "core:streams", list, []
    ):
        pair = isinstance(stream, list) and stream  # as version 1.0 has it
        own = _bare(stream[0] if pair else _field(stream, "name", str, None), "A stream's name")
        own = own.removesuffix(".sigmf-meta")
        meta, inside = (name.parent / folder / f"{own}.sigmf-meta" for folder in ("", own))
        names.append(meta if files(meta) or not files(inside) else inside)
    return names


def _recording(name: PurePosixPath, files: Files) -> Recording:
    meta = _json(name, files)
    top, captures = _field(meta, "global", dict, {}), _field(meta, "captures", list, [])
    usual = name.with_suffix(".sigmf-data")
    dataset = _bare(_field(top, "core:dataset", str, "") or usual.name, "core:dataset")
    if (data := files(name.parent / dataset) or files(usual)) is None:
        if top.get("core:metadata_only"):
            raise FileError(f"{name} is metadata without samples. Get the recording itself.")
        raise FileError(f"{dataset} is missing. It must lie beside {name.name}.")
    for extension in (
        extensions if isinstance(extensions := top.get("core:extensions"), list) else ()
    ):
        if isinstance(extension, dict) and extension.get("optional") is False:
            warnings.warn(
                f"{name} requires the extension {extension.get('name')!r:.40}, which is ignored.",
                stacklevel=2,
            )

    captures = sorted(captures, key=lambda capture: _count(capture, "core:sample_start", 0))
    indices = [_count(capture, "core:sample_start", 0) for capture in captures]
    offset = _count(top, "core:offset", 0)  # the number of the file's first sample
    # Indices include the offset. Where they lie below it, their writer counted from the file.
    starts = [index - offset * (indices[0] >= offset) for index in indices]
    headers = [
        (s, _count(c, "core:header_bytes", 0)) for s, c in zip(starts, captures, strict=True)
    ]
    samples = data._replace(size=data.size - _count(top, "core:trailing_bytes", 0))
    first, lead = (captures[0], starts[0]) if captures else ({}, 0)
    origin = _count(first, "core:global_index", offset + lead) - lead
    part, channels = part_type(top.get("core:datatype")), _count(top, "core:num_channels", 1)
    return interleaved(dataset, samples, part, channels, [h for h in headers if h[1]])._replace(
        format="sigmf",
        sample_rate_hz=_number(top, "core:sample_rate"),
        origin=(origin, _number(first, "core:frequency")),
        verify=partial(_verify, dataset, data, _field(top, "core:sha512", str, "")),
        breaks=_breaks(starts, captures),
    )


def _breaks(starts: list[int], captures: list[dict[str, Any]]) -> tuple[int, ...]:
    """Where samples were lost or the radio was retuned."""
    states, lost = [], 0
    tunings = [_number(capture, "core:frequency") for capture in captures]
    frequency = next((tuning for tuning in tunings if tuning is not None), None)
    for capture, tuning in zip(captures, tunings, strict=True):
        index = _count(capture, "core:sample_start", 0)
        # Lost samples do not come back, so a capture without a global index declares no gap.
        lost = _count(capture, "core:global_index", index + lost) - index
        frequency = frequency if tuning is None else tuning
        states.append((lost, frequency))
    return tuple(
        s for s, (old, new) in zip(starts[1:], pairwise(states), strict=True) if old != new
    )


def _json(name: PurePosixPath, files: Files) -> Any:
    if (span := files(name)) is None:
        raise FileError(f"{name} is missing. A recording's two files must lie side by side.")
    if span.size > _MOST_METADATA:
        raise FileError(f"{name} is over the limit of 64 MiB. Remove its annotations.")
    try:
        return json.loads(span.read(0, span.size), parse_float=Decimal)  # exact above 2^53
    except UnicodeDecodeError:
        raise FileError(f"{name} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise FileError(f"{name} cannot be read as SigMF: its JSON is broken ({error}).") from None


def _field(entries: Any, key: str, kind: Any, default: Any) -> Any:
    if not isinstance(entries, dict):
        raise FileError(f"The metadata has {entries!r:.40} where an object with {key} belongs.")
    if (value := entries.get(key)) is not None and not isinstance(value, kind):
        raise FileError(f"{key} is {value!r:.40}, which SigMF does not allow. Correct it.")
    return default if value is None else value


def _count(entries: Any, key: str, default: int) -> int:
    value = _field(entries, key, int | float | Decimal, default)
    if isinstance(value, bool) or not (0 <= value <= _MOST_COUNT and value == int(value)):
        raise FileError(f"{key} is {value!s:.40}. It must be a whole number from 0 to 2^64 - 1.")
    return int(value)


def _number(entries: dict[str, Any], key: str) -> float | None:
    """None where the metadata gives none, since the samples can be read without it."""
    try:
        value = float(str(entries.get(key)))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _bare(name: Any, what: str) -> str:
    if not isinstance(name, str) or re.search(r"[/\\]|^\.*$|^\w:", name):
        raise FileError(f"{what} is {name!r:.60}. It must name a file in the metadata's folder.")
    return name


def _verify(name: str, span: Span, wanted: str) -> None:
    if not wanted:
        return
    digest = hashlib.sha512()
    for start in range(0, span.size, _PIECE):
        digest.update(span.read(start, _PIECE))
    if digest.hexdigest() != wanted.lower():
        raise FileError(
            f"{name} does not match its core:sha512, so it was damaged or changed. Copy it again, "
            "or remove that field from the metadata."
        )
