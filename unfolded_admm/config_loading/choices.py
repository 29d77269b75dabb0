"""A list, a weighted list or a range replaces a choice of another kind when configs are merged."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

_KEYS_BY_KIND = {"range": {"low", "high"}, "weighted list": {"values", "weights"}}


def make_room(config: DictConfig, later: Any) -> None:
    """Remove the choices that OmegaConf would fail to merge `later` onto, or would mix with it.

    `later` holds plain dicts and lists.
    """
    earlier: Any = OmegaConf.to_container(config)
    for key in earlier.keys() & later.keys():
        old, new = earlier[key], later[key]
        if _kind(old) and _kind(new) and _kind(old) != _kind(new):
            config[key] = 0  # a number gives way to anything, but None would keep the node's type
        elif isinstance(old, dict) and isinstance(new, dict):
            make_room(config[key], new)


def _kind(value: Any) -> str | None:
    """Some of a kind's keys suffice, since a config may change just one end of a range."""
    if isinstance(value, dict) and value:
        return next((kind for kind, keys in _KEYS_BY_KIND.items() if set(value) <= keys), None)
    return "list" if isinstance(value, list) else None
