"""Hydra's parser of flags, which Python 3.14 refuses to build."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

from hydra._internal.utils import get_args_parser


def config_dir_in(arguments: list[str]) -> str | None:
    """The value of `--config-dir`, in any spelling that Hydra accepts."""
    with lazy_help_allowed():
        return get_args_parser().parse_args(arguments).config_dir


@contextmanager
def lazy_help_allowed() -> Iterator[None]:
    """Exempt a help text that is not a string from the check that Python 3.14 has added.

    Hydra 1.3 gives `--shell-completion` such a text, and builds its parser without any hook.
    """
    name = "_check_help"
    check = getattr(argparse.ArgumentParser, name, None)
    if check is None:
        yield
        return

    def check_strings(parser: argparse.ArgumentParser, action: argparse.Action) -> None:
        if isinstance(action.help, str):
            check(parser, action)

    setattr(argparse.ArgumentParser, name, check_strings)
    try:
        yield
    finally:
        setattr(argparse.ArgumentParser, name, check)
