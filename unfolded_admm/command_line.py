"""Paths in Hydra's overrides, whose grammar gives a meaning to many of their characters."""

import os
import re

_PATH_KEYS = ("output_dir", "checkpoint", "init", "channel.path", "study.estimators.directory")
_PLAIN_TEXT = re.compile(r"[a-z_/.][\w/.-]*|", re.ASCII | re.IGNORECASE)


def path_override(key: str, path: object) -> str:
    """`key=path`, quoted where Hydra's grammar would read more than text in it."""
    text = str(path)
    if _PLAIN_TEXT.fullmatch(text):
        return f"{key}={text}"
    escaped = re.sub(r'(\\*)("|\$\{|$)', lambda m: 2 * m[1] + "\\" * bool(m[2]) + m[2], text)
    return f'{key}="{escaped}"'


def with_paths_quoted(arguments: list[str]) -> list[str]:
    """A path may hold =, commas, brackets or spaces. Quotes, escapes and sweeps stay Hydra's."""
    sweeping = bool({"-m", "--multirun"} & set(arguments))

    def quoted(argument: str) -> str:
        key, _, value = argument.partition("=")
        name = key.lstrip("+")
        if name not in _PATH_KEYS and not name.startswith("study.estimators."):
            return argument
        hydras = re.search(r"^['\"]|\\|\$\{", value) or (sweeping and re.search(r",|\w\(", value))
        if os.path.exists(os.path.expanduser(value)) or (name in _PATH_KEYS and not hydras):
            return path_override(key, value)
        return argument

    return list(map(quoted, arguments))
