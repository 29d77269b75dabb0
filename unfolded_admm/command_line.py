"""Paths in Hydra's overrides, whose grammar gives a meaning to many of their characters."""

import os
import re

_PATH_KEYS = (
    "output_dir",
    "checkpoint",
    "init",
    "channel.path",
    "data.path",
    "data.frame",
    "study.estimators.directory",
)
_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_PLAIN_TEXT = re.compile(r"[a-z_/.][\w/.-]*|", re.ASCII | re.IGNORECASE)


def path_override(key: str, path: object) -> str:
    """`key=path`, quoted where Hydra's grammar would read more than text in it."""
    text = str(path)
    if _PLAIN_TEXT.fullmatch(text):
        return f"{key}={text}"
    escaped = re.sub(r'(\\*)("|\$\{|$)', lambda m: 2 * m[1] + "\\" * bool(m[2]) + m[2], text)
    return f'{key}="{escaped}"'


def with_home_in_flags(arguments: list[str]) -> list[str]:
    """Hydra leaves the ~ in the value of --config-dir or --config-path as it is."""
    expanded = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        flag, equals, value = argument.partition("=")
        if equals and flag in _FOLDER_FLAGS:
            expanded.append(f"{flag}={os.path.expanduser(value)}")
        else:
            expanded.append(os.path.expanduser(argument) if before in _FOLDER_FLAGS else argument)
    return expanded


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
