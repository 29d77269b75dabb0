"""The PRB payload of an O-RAN U-plane section in block floating point, as srsRAN packs it.

A PRB is a byte with the exponent, then I and Q of 12 subcarriers as two's-complement mantissas.
"""

import torch
from torch import Tensor

from unfolded_admm.fronthaul.bits import Reader, pack
from unfolded_admm.fronthaul.packet import PacketError
from unfolded_admm.phy import checks
from unfolded_admm.phy.observation import Values

__all__ = ["compress", "decompress"]

BLOCK = 12  # subcarriers in a physical resource block
_WIDTH = 16  # of the integers that are compressed


def compress(iq: Values, bits: int = 9) -> bytes:
    """The PRBs of `iq`, complex [..., 12 x PRBs], whose parts are 16-bit integers."""
    bits = _width(bits)
    values = checks.checked("iq", iq, "M", torch.complex128, torch.device("cpu"))
    if values.shape[-1] % BLOCK:
        raise ValueError(
            f"iq has {values.shape[-1]} subcarriers on its last axis. Pass whole PRBs of {BLOCK}."
        )
    parts = torch.view_as_real(values.detach()).reshape(-1, 2 * BLOCK)
    if (parts != parts.round().clamp(-(2**15), 2**15 - 1)).any():
        raise ValueError(
            "iq has parts that are no whole numbers from -32768 to 32767. "
            "For a full scale of 1, pass np.round(32767 * iq)."
        )
    fields = torch.cat(split(parts.long(), bits), -1)
    return pack(fields.flatten(), _widths(len(fields), bits).flatten(), 0)


def decompress(payload: bytes, bits: int = 9) -> Tensor:
    """The integers, complex64 [12 x PRBs]."""
    bits = _width(bits)
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise PacketError(f"payload is a {type(payload).__name__}. Pass bytes.")
    payload = bytes(payload)
    count, rest = divmod(len(payload), 1 + 3 * bits)
    if rest or not count:
        raise PacketError(
            f"payload has {len(payload)} bytes, but a PRB of {bits}-bit mantissas has "
            f"{1 + 3 * bits}. Pass whole PRBs without headers, and the section's udIqWidth as bits."
        )
    fields = Reader(payload).take(_widths(count, bits))
    return torch.view_as_complex(joined(fields[:, :1], fields[:, 1:], bits).float().view(-1, 2))


def exponent_for(largest: Tensor, bits: int) -> Tensor:
    """The least shift after which `largest` fits a signed mantissa."""
    return (torch.frexp(largest.double()).exponent + 1 - bits).clamp(0, _WIDTH - bits).long()


def split(blocks: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The exponents [..., 1] and the signed mantissas of the integers [..., 24]."""
    low, high = blocks.aminmax(dim=-1, keepdim=True)
    exponent = exponent_for(torch.maximum(high.abs(), low.abs() - 1), bits)
    return exponent, blocks >> exponent


def joined(exponent: Tensor, mantissas: Tensor, bits: int) -> Tensor:
    """The integers, from unsigned fields. The exponent's upper four bits are reserved."""
    return (mantissas - (mantissas >> bits - 1 << bits)) * (1 << exponent % 16)


def _width(bits: int) -> int:
    """A section's udIqWidth has four bits, and 0 stands for 16."""
    checks.check_count("bits", bits, 0, _WIDTH)
    return int(bits) or _WIDTH


def _widths(count: int, bits: int) -> Tensor:
    return torch.tensor([8] + [bits] * 2 * BLOCK).expand(count, -1)
