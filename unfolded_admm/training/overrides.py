"""Keys and values as the text of Hydra's overrides."""

import os
from collections.abc import Mapping
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString


def as_overrides(keys: Mapping[str, Any], prefix: str = "") -> list[str]:
    found = []
    for key, value in keys.items():
        if isinstance(value, Mapping) and not prefix and key not in ("likelihood", "prior", "link"):
            found += as_overrides(value, f"++{key}.")
        else:
            found.append(f"{prefix}{key}={_as_text(value)}")
    return found


def _as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_as_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_as_text, value))}]"
    if isinstance(value, str | os.PathLike):
        return QuotedString(os.fspath(value), Quote.single).with_quotes()
    return "null" if value is None else str(value)
