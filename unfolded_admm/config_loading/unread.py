"""Settings that would be dropped in silence."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from unfolded_admm.phy.checks import check_keys, nearest

# The first word of an interpolation, or of a resolver's argument. A date's format names no key.
_NAMED_KEY = re.compile(r"""\$\{\s*(?!now:|oc\.env:)(?:[\w.]+:)?[\s'".]*(\w+)(?![\w.]*:)""")


def defaults_of(directory: Path, name: str) -> dict[str, Any]:
    """A primary config's values with its groups' default options. A group without one is None."""
    primary: Any = OmegaConf.load(directory / f"{name}.yaml")
    groups = [entry for entry in primary.pop("defaults") if entry != "_self_"]
    whole = OmegaConf.create()
    for group, option in (pair for entry in groups for pair in entry.items()):
        if group in ("recipe", "experiment") or option is None:
            whole[group] = None
        elif not group.startswith("override"):
            whole[group] = OmegaConf.load(directory / group / f"{option}.yaml")
    for key in "hydra", "output_dir":
        primary.pop(key)
    values: Any = OmegaConf.to_container(OmegaConf.merge(whole, primary), resolve=True)
    return values | {"output_dir": None}


def check_top_level(config: DictConfig, known: Iterable[str]) -> None:
    """A key of the user's own counts as read if an interpolation names it."""
    nodes = [config, *([HydraConfig.get()] if HydraConfig.initialized() else [])]
    text = "".join(OmegaConf.to_yaml(node) for node in nodes)
    named = set(_NAMED_KEY.findall(text))
    check_keys([str(key) for key in config if key not in named], list(known))


def advice_on_unknown(key: str, config: DictConfig) -> str | None:
    """For an override of a key that the config lacks. None if there is no key to compare with."""
    if key.startswith("data.") and not config.get("data"):
        return f"{key} is a setting for your own files. Add data=files."
    node: Any = OmegaConf.to_container(config)
    prefix = ""
    for word in key.split("."):
        if not (isinstance(node, dict) and node):
            break
        if word not in node:
            return (
                f"The config has no key {prefix}{word}. The nearest known one is "
                f"{prefix}{nearest(word, list(map(str, node)))}. Correct it, or write +{key} "
                "if you mean a key that the config does not list."
            )
        node, prefix = node[word], f"{prefix}{word}."
    return None
