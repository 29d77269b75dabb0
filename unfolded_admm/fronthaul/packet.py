"""The frame around every codec's payload. `docs/formats.md` gives the layout."""

import hashlib
from typing import NamedTuple

from unfolded_admm.version import check_format_version

OF_OBSERVATION, OF_STILL_SLOT, OF_SLOT = 1, 2, 3  # the versions of the format
VERSION = OF_SLOT
HEADER_BYTES = 8
SIDE_BITS = 20
CODEC_NAMES = ("lloyd_max", "bfp", "transform")
_OWN_CODEC = 15  # any other; its name goes into the checksum


class PacketError(ValueError):
    """A packet is damaged, or was not made for this codec and link."""


class Frame(NamedTuple):
    codec: str
    grids: int  # of the link's fingerprint
    side: int  # `SIDE_BITS` bits for the codec's own use
    payload: bytes
    version: int = OF_OBSERVATION

    def to_bytes(self, context: bytes) -> bytes:
        """`context` is not sent, but the receiver must come up with the same."""
        first = self.version << 4 | _number(self.codec)
        if self.codec not in CODEC_NAMES:
            context += self.codec.encode()
        head = bytes([first]) + (self.grids << SIDE_BITS | self.side).to_bytes(3)
        checksum = hashlib.sha256(head + self.payload + context).digest()[:3]
        return head + checksum + bytes([crc8(head + checksum + self.payload)]) + self.payload


def parse(packet: bytes, codec: str, payload_bytes: int, of_slot: bool = False) -> Frame:
    """Make every check that needs no context."""
    if len(packet) < HEADER_BYTES:
        raise PacketError(
            f"packet is truncated: its {len(packet)} bytes do not hold the {HEADER_BYTES}-byte "
            "header. Pass all that encode returned."
        )
    version, kind = divmod(packet[0], 16)
    intact = crc8(packet[:7] + packet[8:]) == packet[7]
    check_format_version(
        "packet" if intact else "packet is corrupted, or it", version, VERSION, PacketError
    )
    expected = (OF_STILL_SLOT, OF_SLOT) if of_slot else (OF_OBSERVATION,)
    if intact and version and version not in expected:
        kind_of, cure = (
            ("an observation", "observation.link") if of_slot else ("a slot", "slot.frame")
        )
        raise PacketError(f"packet is that of {kind_of}, or is corrupted. Decode it with {cure}.")
    known = version in expected and (kind < len(CODEC_NAMES) or kind == _OWN_CODEC)
    if intact and known and kind != _number(codec):
        maker = "a user's own codec" if kind == _OWN_CODEC else f"the codec {CODEC_NAMES[kind]!r}"
        raise PacketError(
            f"packet was made by {maker}, not {codec!r}. Decode with the codec that encoded it."
        )
    if len(packet) != HEADER_BYTES + payload_bytes:
        cause = (
            "was made with other bits or for another link or frame"
            if intact
            else "is truncated or padded"
        )
        raise PacketError(
            f"packet has {len(packet)} bytes, not {HEADER_BYTES + payload_bytes}: it {cause}. "
            "Pass all that encode returned, with the sender's codec settings and link."
        )
    if not (intact and known):
        raise PacketError("packet is corrupted: its checksum is wrong. Have it sent again.")
    grids, side = divmod(int.from_bytes(packet[1:4]), 1 << SIDE_BITS)
    return Frame(codec, grids, side, packet[HEADER_BYTES:], version)


def _number(codec: str) -> int:
    return CODEC_NAMES.index(codec) if codec in CODEC_NAMES else _OWN_CODEC


def _shift_out(register: int) -> int:
    for _ in range(8):
        register = register << 1 ^ (0x107 if register & 0x80 else 0)
    return register


_CRC_TABLE = [_shift_out(byte) for byte in range(256)]


def crc8(data: bytes) -> int:
    """CRC-8 with the polynomial x⁸ + x² + x + 1, starting from 0xFF."""
    register = 0xFF
    for byte in data:
        register = _CRC_TABLE[register ^ byte]
    return register
