"""What a packet's format needs of a codec: a signal as fields of bits, and back."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from unfolded_admm.fronthaul.bits import Reader
from unfolded_admm.fronthaul.packet import SIDE_BITS
from unfolded_admm.phy.link import Link


@dataclass(eq=False, repr=False)
class SlotLink(Link):
    """Both ends have the very same channel, and `reserved` bits of the payload are taken."""

    reserved: int = 0
    interference: Tensor | None = None  # U, complex [B, D, N, J]; its covariance is U Uᴴ


class Coded(NamedTuple):
    """B blocks in coded form, and what they decode to."""

    side: Tensor  # int [B], below 2²⁰, for the header
    values: Tensor  # int [B, n], the payload's fields
    widths: Tensor  # int [B, n], their bits, 16 at most
    signal: Tensor  # complex [B, D, N]
    basis: Tensor | None = None  # [B, ...], a transform that both ends must have derived alike

    def check_fits(self, budget: int) -> None:
        used, side = int(self.widths[0].sum()), int(self.side)
        if used > budget or (self.widths > 16).any() or not 0 <= side < 1 << SIDE_BITS:
            raise ValueError(
                f"write gave {used} bits and the side value {side}. A packet holds payload_bits = "
                f"{budget}, in fields of at most 16 bits, and a side value below 2 ** {SIDE_BITS}."
            )


class PayloadCoder(ABC):
    """The part of a `Codec` that a subclass defines. It knows nothing of packets."""

    name: ClassVar[str]
    bits: float
    # Whether `write` keeps within `room`. If not, a slot's channel comes on top of the rate.
    makes_room: ClassVar[bool] = False

    @abstractmethod
    def write(self, signal: Tensor, symbols: Tensor | None, link: Link) -> Coded:
        """Code `signal` [B, D, N], with the help of the soft `symbols` [B, D, K]."""

    @abstractmethod
    def read(self, side: Tensor, reader: Reader, link: Link) -> Coded:
        """Rebuild what `write` returned, for B = 1."""

    def payload_bits(self, link: Link) -> int:
        """The bits in a packet's payload. By default, `bits` for each real dimension."""
        return math.floor(2 * link.antennas * len(link.data_subcarriers) * self.bits)

    def room(self, link: Link) -> int:
        """`payload_bits`, less what a slot's channel has taken."""
        return self.payload_bits(link) - (link.reserved if isinstance(link, SlotLink) else 0)

    def settings(self) -> str:
        """Options that change how a payload is read, beyond the widths of its fields."""
        return ""
