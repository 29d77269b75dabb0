"""What all codecs share: the checks, the batched path and the way in and out of a packet."""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from unfolded_admm.fronthaul import fingerprint, slots
from unfolded_admm.fronthaul.bits import Reader, pack
from unfolded_admm.fronthaul.packet import CODEC_NAMES, HEADER_BYTES, Frame, PacketError, parse
from unfolded_admm.fronthaul.payload import Coded, PayloadCoder
from unfolded_admm.phy import checks
from unfolded_admm.phy.frame import Frame as SlotFrame
from unfolded_admm.phy.link import Link
from unfolded_admm.phy.observation import Estimate
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.slot import Slot

_CHUNK_VALUES = 1 << 15  # complex values coded at once, to bound memory and stay in cache
CODECS: dict[str, type["Codec"]] = {}


class Codec(PayloadCoder):
    """Turns an estimate into bytes and back.

    A subclass gives `name`, `bits`, `write` and `read`, and sees one batch axis, in float64.
    `codec` then knows it by that name.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A subclass that keeps the name of one of the package's codecs does not replace it.
        if "name" in vars(cls) and not (cls.name in CODEC_NAMES and cls.name in CODECS):
            CODECS[cls.name] = cls

    @own_precision()
    def __call__(self, estimate: Estimate, observation: Link | Slot) -> Any:
        """What `decode` would return, for any batch axes."""
        if isinstance(observation, Slot):
            return slots.across(self, self._source, estimate, observation)
        signal, symbols, batch = self._inputs(estimate, observation)
        link = _flattened(observation, batch)
        step = max(1, _CHUNK_VALUES // signal[0].numel())
        chunks = (slice(start, start + step) for start in range(0, len(signal), step))
        decoded = [self._code(signal, symbols, link, rows).signal.to(signal) for rows in chunks]
        return torch.cat(decoded).reshape(*batch, *signal.shape[1:])

    @own_precision()
    def encode(self, estimate: Estimate, observation: Link | Slot) -> bytes:
        """The packet of one access point, for a slot or for an observation's one OFDM symbol."""
        if isinstance(observation, Slot):
            return slots.encode(self, self._source, estimate, observation)
        signal, symbols, batch = self._inputs(estimate, observation)
        _check_single("estimate or observation", batch)
        link = _flattened(observation, batch)
        coded = self._code(signal, symbols, link, slice(1))
        coded.check_fits(self.room(link))
        features = fingerprint.features(_in_float64(link)[0], coded.basis)
        payload = pack(coded.values[0], coded.widths[0], self._payload_bytes(link))
        frame = Frame(self.name, fingerprint.choose_grids(features), int(coded.side), payload)
        return frame.to_bytes(self._context(link, coded, fingerprint.cells(features, frame.grids)))

    @own_precision()
    def decode(self, packet: bytes, link: Link | SlotFrame) -> Any:
        """A `Report` for a slot's frame, or the signal [D, N] for a link. Raises `PacketError`."""
        if not isinstance(packet, bytes | bytearray | memoryview):
            raise PacketError(f"packet is a {type(packet).__name__}. Pass the bytes from encode.")
        if isinstance(link, SlotFrame):
            return slots.decode(self, bytes(packet), link)
        _check_link("link", link)
        _check_single("link", link.batch_shape)
        packet = bytes(packet)
        frame = parse(packet, self.name, self._payload_bytes(link))
        exact = _in_float64(_flattened(link, link.batch_shape))
        side = torch.tensor([frame.side], device=link.channel.device)
        coded = self.read(side, Reader(frame.payload), exact)
        cells = fingerprint.cells(fingerprint.features(exact[0], coded.basis), frame.grids)
        if frame.to_bytes(self._context(link, coded, cells)) != packet:
            raise PacketError(
                f"packet does not match this link and {self!r}: it was made for another channel, "
                "grid, ADC, noise power or codec setting, or is corrupted. "
                "Decode with the sender's settings and its observation.link."
            )
        return coded.signal[0].to(link.channel.dtype)

    def packet_bytes(self, link: Link | Slot) -> int:
        """The length of every packet on this link or of this slot, header included."""
        if isinstance(link, Slot):
            return slots.packet_bytes(self, link)
        return HEADER_BYTES + self._payload_bytes(link)

    def _payload_bytes(self, link: Link) -> int:
        return math.ceil(self.payload_bits(link) / 8)

    def _source(self, estimate: Estimate) -> Tensor:
        """The signal that this codec sends."""
        return estimate.signal

    @torch.no_grad()
    def _code(self, signal: Tensor, symbols: Tensor | None, link: Link, rows: slice) -> Coded:
        soft = None if symbols is None else symbols[rows].to(torch.complex128)
        return self.write(signal[rows].to(torch.complex128), soft, _in_float64(link[rows]))

    def _inputs(self, estimate: Estimate, link: Link) -> tuple[Tensor, Tensor | None, torch.Size]:
        """The signal and the symbols with one batch axis, and the batch shape it stands for."""
        if not isinstance(estimate, Estimate):
            raise ValueError(
                f"estimate is a {type(estimate).__name__}. Pass an estimator's output, "
                "or wrap a tensor as Estimate(signal)."
            )
        _check_link("observation", link)
        signal = _checked("estimate.signal", self._source(estimate), link, link.antennas)
        shapes = {"estimate.signal": signal.shape[:-2], "observation": link.batch_shape}
        symbols = estimate.symbols
        if symbols is not None:
            symbols = _checked("estimate.symbols", symbols, link, link.users)
            shapes["estimate.symbols"] = symbols.shape[:-2]
        batch = checks.common_batch({name: tuple(shape) for name, shape in shapes.items()})

        def flat(values: Tensor) -> Tensor:
            return values.expand(*batch, -1, -1).reshape(-1, *values.shape[-2:])

        return flat(signal), None if symbols is None else flat(symbols), batch

    def _context(self, link: Link, coded: Coded, cells: list[int]) -> bytes:
        """All that the two ends must agree on, as 64-bit integers."""
        sizes = [link.dft_size, link.antennas, link.users, *link.data_subcarriers.tolist()]
        numbers = torch.tensor([*sizes, *cells, *coded.widths[coded.widths > 0].tolist()])
        return f"{self.settings()} {link.constellation}".encode() + (
            numbers.numpy().astype(">i8").tobytes()
        )


def whole_bits(bits: float, least: int, most: int) -> int:
    if isinstance(bits, bool) or bits not in range(least, most + 1):
        raise ValueError(
            f"bits is {bits!r}. Use a whole number from {least} to {most}; "
            "only the codec 'transform' takes fractions."
        )
    return int(bits)


def check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} is {value!r}. Use True or False.")


def _check_link(name: str, link: object) -> None:
    if not isinstance(link, Link):
        raise ValueError(
            f"{name} is a {type(link).__name__}. Pass an Observation or its link, or else "
            "a Slot to encode and slot.frame to decode."
        )


def _check_single(name: str, batch: torch.Size) -> None:
    if batch.numel() != 1:
        raise ValueError(
            f"{name} has batch axes {tuple(batch)}, but a packet holds one access point and OFDM "
            "symbol. Select one, as in observation[0], or call the codec itself on the batch."
        )


def _checked(name: str, values: Tensor, link: Link, columns: int) -> Tensor:
    values = checks.checked(name, values, "DN", link.channel.dtype, link.channel.device)
    if values.shape[-2:] != (len(link.data_subcarriers), columns):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but the observation needs "
            f"[..., {len(link.data_subcarriers)}, {columns}]. Pass the observation it came from."
        )
    return values


def _flattened(link: Link, batch: torch.Size) -> Link:
    """The link with one batch axis, and without pilots, which no codec needs."""
    bare = Link(**{field.name: getattr(link, field.name) for field in fields(Link)})
    bare.pilots = None
    return bare.map(
        lambda f, rank: f.expand((*batch, *f.shape[rank:])).reshape(-1, *f.shape[rank:])
    )


def _in_float64(link: Link) -> Link:
    return link.map(lambda f, _: f.detach().to(torch.promote_types(f.dtype, torch.float64)))
