"""Where Hydra differs from what users have: their paths, their editors' files and their Python."""

import argparse
import codecs
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import yaml
from hydra.core.plugins import Plugins
from hydra.errors import ConfigCompositionException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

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


@contextmanager
def tolerant_hydra() -> Iterator[None]:
    """Hydra 1.3 has no hook for how a file is decoded, and a help text that Python 3.14 refuses."""
    with ExitStack() as stack:
        sources: list[Any] = Plugins.instance().discover(ConfigSource)
        for source in (source for source in sources if source.scheme() == "file"):
            stack.enter_context(patch.object(source, "load_config", _load_config))
        if hasattr(argparse.ArgumentParser, "_check_help"):
            stack.enter_context(patch.object(argparse.ArgumentParser, "_check_help"))
        yield


def _load_config(source: Any, config_path: str) -> ConfigResult:
    path = Path(source.path, source._normalize_file_name(config_path)).resolve()
    text = _decoded(path.read_bytes(), path)
    try:
        config = OmegaConf.create(text)
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = " ".join(filter(None, (getattr(error, key, "") for key in ("context", "problem"))))
        raise ConfigCompositionException(
            f"error: {path}{f', line {mark.line + 1}' if mark else ''} is not a valid config: "
            f"{cause or error}. Write `key: value` lines, and indent with spaces."
        ) from None
    # Hydra misses the header behind `---`. Without one, a whole run's settings would be ignored.
    header = source._get_header_dict(re.sub(r"(?m)^---.*", "", text)[:512])
    if header["package"] is None and config_path.startswith(("experiment/", "recipe/")):
        header["package"] = "_global_"
    return ConfigResult(source.provider, f"file://{source.path}", config, header)


def _decoded(data: bytes, path: Path) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:  # UTF-16 without the mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ConfigCompositionException(
            f"error: {path}, line {line} is neither UTF-8 nor UTF-16. Save it as UTF-8."
        ) from None
