"""Tables as CSV files and as text."""

import csv
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from unfolded_admm.evaluation.study import Row
from unfolded_admm.storage.atomic import atomic_path
from unfolded_admm.version import check_format_version

FORMAT_VERSION = 1
# A spreadsheet runs a cell that starts with one of these as a formula, unless a quote leads it.
_ESCAPED = ("=", "+", "-", "@", "\t", "\r", "'")
_TEXT_COLUMNS = ("estimator", "constellation", "fronthaul", "case", "file")


def write_results(path: str | os.PathLike[str], rows: Sequence[Row]) -> None:
    """Write rows as CSV, with the format's version in the last column."""
    columns = [*dict.fromkeys(column for row in rows for column in row), "format_version"]
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_cell("", column) for column in columns)
        for row in rows:
            writer.writerow([*(_cell(c, row.get(c)) for c in columns[:-1]), FORMAT_VERSION])


def read_results(path: str | os.PathLike[str]) -> list[Row]:
    """The rows of a `results.csv`. Numbers come as numbers, and empty cells as None."""
    with open(os.path.expanduser(path), newline="", encoding="utf-8-sig") as file:
        rows = [{c: _value(c, text) for c, text in row.items()} for row in csv.DictReader(file)]
    versions = [row.pop("format_version", None) for row in rows]
    if not rows or not all(isinstance(version, int) for version in versions):
        raise ValueError(
            f"{path} has no format_version in its rows. Give an evaluation's CSV file."
        )
    check_format_version(path, max(versions), FORMAT_VERSION)
    return rows


def text_table(header: Sequence[object], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    """Aligned columns: the first `labels` to the left, the rest to the right."""
    lines = [[str(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(widths[i]) if i < labels else cell.rjust(widths[i])
            for i, cell in enumerate(line)
        ).rstrip()
        for line in lines
    )


def _cell(column: str, value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_ESCAPED) else value
    if isinstance(value, float):
        return f"{round(value, 3) + 0.0:.3f}" if column.endswith("_db") else f"{value:.6g}"
    return value


def _value(column: str, text: Any) -> Any:
    if not text or not isinstance(text, str):
        return None
    if column not in _TEXT_COLUMNS:
        for number in int, float:
            with suppress(ValueError):
                return number(text)
    return text.removeprefix("'")
