"""A Hydra config source that reads YAML files as users' editors save them."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.errors import ConfigCompositionException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

_GLOBAL_GROUPS = ("experiment/", "recipe/")


class TolerantSource(FileConfigSource):
    """A directory like `file://`, whose files may be in UTF-16 or lack their package header.

    Hydra pickles its sources for a launcher's workers, so they read the files in the same way.
    """

    @staticmethod
    def scheme() -> str:
        return "tolerant"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path)).resolve()
        text = _decoded(path.read_bytes(), path)
        config = _parsed(text, path)
        _redirect_search_path(config)
        if config_path.startswith(_GLOBAL_GROUPS) and not config:
            raise ConfigCompositionException(
                f"error: {path} holds no setting. Write `key: value` lines into it."
            )

        # Hydra misses the header behind `---`. Without one, a run's settings would be ignored.
        header = self._get_header_dict(re.sub(r"(?m)^---.*", "", text)[:512])
        if header["package"] is None and config_path.startswith(_GLOBAL_GROUPS):
            header["package"] = "_global_"
        return ConfigResult(self.provider, self.full_path(), config, header)


def redirected(entry: str) -> str:
    """A search path entry for `TolerantSource` if it is a directory, and otherwise unchanged."""
    if "://" in entry and not entry.startswith("file://"):
        return entry
    return f"{TolerantSource.scheme()}://{entry.removeprefix('file://')}"


def _redirect_search_path(config: DictConfig | ListConfig) -> None:
    """Redirect the directories that a primary config names in `hydra.searchpath`."""
    with suppress(OmegaConfBaseException):  # Hydra reports a broken entry if it comes to use it
        entries = OmegaConf.select(config, "hydra.searchpath")
        if isinstance(entries, ListConfig) and all(isinstance(entry, str) for entry in entries):
            OmegaConf.update(config, "hydra.searchpath", [redirected(entry) for entry in entries])


def _parsed(text: str, path: Path) -> DictConfig | ListConfig:
    try:
        return OmegaConf.create(text)
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = " ".join(filter(None, (getattr(error, key, "") for key in ("context", "problem"))))
        raise ConfigCompositionException(
            f"error: {path}{f', line {mark.line + 1}' if mark else ''} is not a valid config: "
            f"{cause or error}. Write `key: value` lines, and indent with spaces."
        ) from None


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
