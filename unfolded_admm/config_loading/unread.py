"""Settings that would be dropped in silence."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from unfolded_admm.phy.checks import check_keys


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
    named = {
        word for inner in re.findall(r"\$\{([^$}]*)", text) for word in re.findall(r"\w+", inner)
    }
    check_keys([str(key) for key in config if key not in named], list(known))
