"""What `estimate` and `simulate` share: the output flags and their manners in a terminal."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from unfolded_admm.configuration import plain_errors


def user_path(text: str) -> Path:
    """No shell expands the ~ in --output=~/file."""
    return Path(os.path.expanduser(text))


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=user_path, required=True, help="an .npz or .mat file"
    )
    parser.add_argument("--mat-version", choices=["5", "7.3"], help="of a .mat output")
    parser.add_argument("--force", action="store_true", help="replace an existing output")


def warn(message: object) -> None:
    tqdm.write(f"warning: {message}", file=sys.stderr)


@contextmanager
def terminal_manners() -> Iterator[None]:
    """Errors and warnings take one line, and being terminated cleans up as Ctrl-C does."""
    places = set()

    def show(message: object, _: type, filename: str, line: int, *rest: Any) -> None:
        # An estimator may warn of every chunk, with other numbers each time.
        place = (filename, line, "".join(filter(str.isalpha, str(message))))
        if place not in places:
            places.add(place)
            warn(message)

    main_thread = threading.current_thread() is threading.main_thread()
    if main_thread:
        previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with plain_errors(), warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        if main_thread:
            signal.signal(signal.SIGTERM, previous)
