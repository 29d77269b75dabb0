"""Codecs that carry an access point's estimate to the central unit."""

import inspect
from collections.abc import Callable
from typing import Any

from unfolded_admm.fronthaul.base import Codec
from unfolded_admm.fronthaul.bfp import BlockFloatingPoint
from unfolded_admm.fronthaul.lloyd_max import LloydMax
from unfolded_admm.fronthaul.packet import PacketError
from unfolded_admm.fronthaul.transform import Transform

__all__ = ["Codec", "PacketError", "codec"]

_CODECS: dict[str, Callable[..., Codec]] = {
    kind.name: kind for kind in (LloydMax, BlockFloatingPoint, Transform)
}


def codec(name: str, bits: float = 2, **options: Any) -> Codec:
    """The codec "lloyd_max", "bfp" or "transform", at `bits` per real dimension.

    Options: `fitted` for "lloyd_max"; `aim` and `symbols` for "transform".
    """
    if not isinstance(name, str) or name not in _CODECS:
        raise ValueError(f"codec {name!r} is unknown. Choose from {', '.join(_CODECS)}.")
    known = inspect.signature(_CODECS[name]).parameters
    for option in options:
        if option not in known:
            raise ValueError(
                f"codec {name!r} has no option {option!r}. It takes {', '.join(known)}."
            )
    return _CODECS[name](bits, **options)
