"""Points every directory on Hydra's search path at `TolerantSource`."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import OverrideParseException
from hydra.plugins.search_path_plugin import SearchPathPlugin

from unfolded_admm.config_loading.source import TolerantSource, redirected

# The directories to append inside `tolerant_search_path`, and None outside it.
_extra_directories: ContextVar[list[str] | None] = ContextVar("extra_directories", default=None)


class TolerantSearchPath(SearchPathPlugin):
    """Hydra cannot unregister a plugin, so this one is idle outside `tolerant_search_path`."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        directories = _extra_directories.get()
        if directories is None:
            return
        for element in search_path.get_path():
            element.path = redirected(element.path)
        for directory in directories:
            search_path.append("command-line", redirected(directory))


@contextmanager
def tolerant_search_path(config_dir: str | None = None) -> Iterator[None]:
    """A Hydra that is initialised inside this block reads its directories with `TolerantSource`.

    Hydra adds the `config_dir` of `--config-dir` after the plugins have run. The plugin therefore
    adds it too, and its entry comes first.
    """
    Plugins.instance().register(TolerantSource)
    Plugins.instance().register(TolerantSearchPath)
    token = _extra_directories.set([] if config_dir is None else [os.path.abspath(config_dir)])
    try:
        yield
    finally:
        _extra_directories.reset(token)


def with_search_path_redirected(arguments: list[str]) -> list[str]:
    """Redirect the directories of a `hydra.searchpath=[...]` override, which no plugin sees."""
    return [
        _redirected_override(argument) if re.match(r"\+*hydra\.searchpath=", argument) else argument
        for argument in arguments
    ]


def _redirected_override(override: str) -> str:
    """A malformed override stays as it is, for Hydra to report."""
    try:
        entries = OverridesParser.create().parse_overrides([override])[0].value()
    except OverrideParseException:
        return override
    if not isinstance(entries, list) or not all(isinstance(entry, str) for entry in entries):
        return override
    quoted = (QuotedString(redirected(entry), Quote.single).with_quotes() for entry in entries)
    return f"{override.partition('=')[0]}=[{','.join(quoted)}]"
