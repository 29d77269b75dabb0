"""Codecs that carry an access point's estimate to the central unit."""

import inspect
from typing import Any

from unfolded_admm.fronthaul import oran
from unfolded_admm.fronthaul.base import CODECS, Codec
from unfolded_admm.fronthaul.bfp import BlockFloatingPoint
from unfolded_admm.fronthaul.bits import Reader
from unfolded_admm.fronthaul.lloyd_max import LloydMax
from unfolded_admm.fronthaul.packet import PacketError
from unfolded_admm.fronthaul.payload import Coded
from unfolded_admm.fronthaul.reports import report
from unfolded_admm.fronthaul.transform import Transform

__all__ = [
    "BlockFloatingPoint",
    "Codec",
    "Coded",
    "LloydMax",
    "PacketError",
    "Reader",
    "Transform",
    "codec",
    "oran",
    "report",
]


def codec(name: str, bits: float = 2, **options: Any) -> Codec:
    """The codec "lloyd_max", "bfp", "transform" or a subclass's name, at `bits` per real dimension.

    Options: `fitted` for "lloyd_max"; `truncate` for "bfp"; `aim` and `symbols` for "transform".
    """
    if not isinstance(name, str) or name not in CODECS:
        raise ValueError(f"codec {name!r} is unknown. Choose from {', '.join(CODECS)}.")
    known = inspect.signature(CODECS[name]).parameters
    for option in options:
        if option not in known:
            raise ValueError(
                f"codec {name!r} has no option {option!r}. It takes {', '.join(known)}."
            )
    build: Any = CODECS[name]
    return build(bits, **options)
