"""Hydra's loader, which here lets choices replace each other and names a misspelt key."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra._internal import hydra as application
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_admm.config_loading.choices import make_room
from unfolded_admm.config_loading.unread import advice_on_unknown


class Loader(ConfigLoaderImpl):
    """Hydra pickles its loader for a launcher's workers, so they merge in the same way."""

    def load_configuration(
        self, config_name: str | None, overrides: list[str], *arguments: Any, **options: Any
    ) -> DictConfig:
        self._overrides = overrides
        try:
            return super().load_configuration(config_name, overrides, *arguments, **options)
        except ConfigCompositionException as error:
            unknown = re.match(r"Could not override '(.+)'\.\nTo append to your config", str(error))
            if unknown and (advice := advice_on_unknown(unknown[1], self._composed)):
                raise ConfigCompositionException(f"error: {advice}") from None
            raise

    def _compose_config_from_defaults_list(self, defaults: list[Any], repo: Any) -> DictConfig:
        config = OmegaConf.create()
        for default in defaults:
            later = super()._compose_config_from_defaults_list([default], repo)
            make_room(config, OmegaConf.to_container(later))
            try:
                config.merge_with(later)
            except OmegaConfBaseException as error:
                raise ConfigCompositionException(f"In '{default.config_path}': {error}") from None
        for override in OverridesParser.create().parse_overrides(self._overrides):
            if not (override.is_sweep_override() or override.is_delete()):
                make_room(config, _nested(override.key_or_group, override.value()))
        self._composed = config
        return config


@contextmanager
def own_loader() -> Iterator[None]:
    """A Hydra that is initialised inside this block gets `Loader`, for which it has no plugin."""
    names, name = vars(application), "ConfigLoaderImpl"
    usual, names[name] = names[name], Loader
    try:
        yield
    finally:
        names[name] = usual


def _nested(key: str, value: Any) -> dict[str, Any]:
    first, _, rest = key.partition(".")
    return {first: _nested(rest, value) if rest else value}
