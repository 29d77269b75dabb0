"""The packet of a slot: the channel, the errors, and the data in any codec's own payload.

A codec sees the slot's data as one long OFDM symbol, on the channel that the packet carries.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.phases import turn
from unfolded_admm.fronthaul import calibration, fingerprint, packet, reports
from unfolded_admm.fronthaul.bits import Reader, pack
from unfolded_admm.fronthaul.calibration import CODE_BITS, ModeClasses, power_code, power_value
from unfolded_admm.fronthaul.channel import ChannelCoder, Fields, Sent
from unfolded_admm.fronthaul.constants import projection
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import NAMES, constellations_of
from unfolded_admm.phy.frame import Frame, in_frequency_order
from unfolded_admm.phy.link import Link
from unfolded_admm.phy.report import Modes, Report
from unfolded_admm.phy.slot import Slot, SlotEstimate

if TYPE_CHECKING:
    from unfolded_admm.fronthaul.base import Codec

_PREAMBLE_BYTES = 6  # the antennas, the unit and the channel's step, in 16 bits each
_STEPS_PER_OCTAVE, _ONE = 64, 1 << 15  # of those two scales
_TOP_DB = 12.0  # the largest variance, over the unit
_CHANNEL_SHARE = 0.4  # of the rate, at most
_PILOT_CELL = 2.0**-10
# The error that a coefficient of the channel may cause, over the noise, is this · 2^-bits.
_WATER_LEVEL = 1.0


@dataclass(eq=False, repr=False)
class SlotLink(Link):
    """Both ends have the very same channel, and `reserved` bits of the payload are taken."""

    reserved: int = 0


class SlotFormat:
    """What follows from the codec and the frame."""

    def __init__(self, codec: "Codec", frame: Frame) -> None:
        pilots = frame.pilots.detach().reshape(-1, *frame.pilots.shape[-3:])
        if (pilots != pilots[:1]).any():
            raise ValueError(
                f"frame has the pilots of several slots, {tuple(frame.pilots.shape[:-3])}. "
                "Pass that of one, as in slot[0].frame."
            )
        self._codec, self._frame = codec, replace(frame, pilots=pilots[0])
        self._pilots = pilots[0].to("cpu", torch.complex128)
        length, size, self._users = self._pilots.shape
        self._amplitudes, allocation = frame.amplitudes.cpu(), frame.allocation.cpu()
        self._places = in_frequency_order(allocation.any(-1))
        self._symbol, self._bin = self._places // size, self._places % size
        self._allocation = allocation.flatten(0, 1)[self._places]
        self._data_bins, self._bin_index = self._bin.unique(return_inverse=True)
        used = frame.used.cpu()
        self._per_coefficient = int(used.sum()) / len(self._places)
        self._coder = ChannelCoder(used, frame.delays, length, len(self._symbol.unique()))
        # Decisions need one named constellation. With any other, all users go as a waveform.
        self._name = getattr(constellations_of(frame.constellation), "name", None)

    def packet_bytes(self, antennas: int) -> int:
        side = 0 if self._codec.makes_room else self._side_room(antennas)
        return packet.HEADER_BYTES + _PREAMBLE_BYTES + math.ceil((self._rate(antennas) + side) / 8)

    def encode(self, estimate: SlotEstimate, slot: Slot) -> tuple[bytes, Report]:
        """The packet of one slot without batch axes, and what it decodes to."""
        exact, antennas = reports.report(estimate, slot), slot.samples.shape[-1]
        source = reports.of_data(self._codec._source(estimate), estimate, slot.frame)
        evidence, signal = (self._on_data(v) for v in (exact.signal, source))
        variance = self._on_data(exact.variance).mean(0)
        response, phases = _exact(exact.response) * self._amplitudes, _exact(exact.phases)
        unit = _scale_code(math.sqrt((ofdm.power(evidence).mean() + variance.mean()).item()))
        evidence, signal, response = (v / _scale(unit) for v in (evidence, signal, response))
        variance = variance / _scale(unit) ** 2

        step, (channel, sent) = self._channel(response, phases, variance)
        lost = self._on_places(response, phases) - self._on_places(sent.response, sent.phases)
        unknown = _exact(exact.response_error) * (self._amplitudes / _scale(unit)) ** 2
        lost = ofdm.power(lost).mean(0)
        powers = power_code(torch.cat([variance + lost.sum(1), unknown + lost.mean(0)]), _TOP_DB)
        reserved = int(channel.widths.sum()) + self._error_bits(antennas)
        link, classes = self._link(sent, powers[:antennas], reserved)
        soft = estimate.symbols if self._name in NAMES else None
        symbols = None if soft is None else self._on_data(soft)[None]
        coded = self._codec.write(signal[None], symbols, link)
        coded.check_fits(self._codec.room(link))
        errors = classes.measure(coded.signal[0], evidence, self._bin_index)

        fields = Fields.joined(
            (torch.tensor([antennas, unit, step]), torch.tensor(16)),
            channel,
            (torch.cat([powers, errors.flatten()]), torch.tensor(CODE_BITS)),
            (coded.values[0], coded.widths[0]),
        )
        payload = pack(*fields, self.packet_bytes(antennas) - packet.HEADER_BYTES)
        grids = fingerprint.choose_grids(self._features())
        head = packet.Frame(self._codec.name, grids, int(coded.side), payload, packet.OF_SLOT)
        report = self._report(coded.signal[0], sent, powers, classes, errors, unit)
        return head.to_bytes(self._context(grids)), report

    def decode(self, data: bytes) -> Report:
        antennas = max(1, int.from_bytes(data[packet.HEADER_BYTES :][:2]))
        size = self.packet_bytes(antennas) - packet.HEADER_BYTES
        head = packet.parse(data, self._codec.name, size, packet.OF_SLOT)
        if head.to_bytes(self._context(head.grids)) != data:
            raise packet.PacketError(
                f"packet does not match this frame and {self._codec!r}: it was made for other "
                "pilots, data, delays or codec settings, or is corrupted. "
                "Decode with the sender's settings and its slot.frame."
            )
        reader = Reader(head.payload)
        _, unit, step = reader.take(torch.full((3,), 16)).tolist()
        sent = self._coder.read(reader, antennas, self._users, _scale(step))
        powers = reader.take(torch.full((antennas + self._users,), CODE_BITS))
        errors = reader.take(torch.full((2, self._classes(antennas)), CODE_BITS))
        link, classes = self._link(sent, powers[:antennas], reader.taken - 8 * _PREAMBLE_BYTES)
        coded = self._codec.read(torch.tensor([head.side]), reader, link)
        return self._report(coded.signal[0], sent, powers, classes, errors, unit)

    def _channel(
        self, response: Tensor, phases: Tensor, variance: Tensor
    ) -> tuple[int, tuple[Fields, Sent]]:
        """The step that suits the rate, or else the finest that fits."""
        antennas = len(variance)
        room = self._side_room(antennas) - self._error_bits(antennas)

        def attempt(step: int) -> tuple[Fields, Sent] | None:
            sent = self._coder.write(response, phases, _scale(step))
            return sent if sent is not None and sent[0].widths.sum() <= room else None

        level = _WATER_LEVEL * 2.0**-self._codec.bits * variance.mean().item()
        step = _scale_code(math.sqrt(6 * level * self._per_coefficient))
        step = step if self._codec.makes_room else _ONE - 24 * _STEPS_PER_OCTAVE
        if (sent := attempt(step)) is None:
            steps = range(step, _ONE + 24 * _STEPS_PER_OCTAVE, _STEPS_PER_OCTAVE // 8)
            step = steps[
                bisect_left(steps, True, hi=len(steps) - 1, key=lambda s: bool(attempt(s)))
            ]
            sent = attempt(step)
        if sent is None:
            raise ValueError(
                f"bits is {self._codec.bits}, which leaves a slot of {len(self._places)} data "
                "samples no room for the channel. Use more bits, or a longer slot."
            )
        return step, sent

    def _rate(self, antennas: int) -> int:
        """The bits that the codec has for the data."""
        response = torch.zeros(1, 1, 1, 1, dtype=torch.complex128)
        link = self._bare_link(response.expand(1, len(self._places), antennas, self._users), 1.0)
        return self._codec.payload_bits(link)

    def _side_room(self, antennas: int) -> int:
        if self._codec.makes_room:
            return int(_CHANNEL_SHARE * self._rate(antennas))
        width = math.ceil(self._codec.bits / 2) + 2
        return self._coder.room(antennas, self._users, width) + self._error_bits(antennas)

    def _classes(self, antennas: int) -> int:
        return min(
            calibration.class_count(antennas * len(self._places)), len(self._data_bins) * antennas
        )

    def _error_bits(self, antennas: int) -> int:
        return CODE_BITS * (antennas + self._users + 2 * self._classes(antennas))

    def _on_data(self, grid: Tensor) -> Tensor:
        return _exact(grid).flatten(0, 1)[self._places]

    def _on_places(self, response: Tensor, phases: Tensor) -> Tensor:
        """The channel of each data sample, complex [n, N, K]."""
        return response[self._bin] * (turn(phases)[self._symbol] * self._allocation)[:, None]

    def _link(self, sent: Sent, noise: Tensor, reserved: int) -> tuple[SlotLink, ModeClasses]:
        (response, phases), variance = sent, power_value(noise, _TOP_DB)
        link = self._bare_link(self._on_places(response, phases)[None], variance.mean().item())
        link.reserved = reserved if self._codec.makes_room else 0
        return link, ModeClasses(response[self._data_bins], variance, self._classes(len(noise)))

    def _bare_link(self, response: Tensor, noise_power: float) -> SlotLink:
        one = torch.ones(1, dtype=torch.float64)
        return SlotLink(
            taps=None,
            response=response,
            data_subcarriers=torch.arange(len(self._places)),
            pilots=None,
            noise_power=noise_power * one,
            adc_levels=one.new_tensor([[-1, 1]]) / math.sqrt(math.pi),  # a sign's best levels
            adc_thresholds=0 * one[None],
            channel_error=0 * one,
            constellation=self._name if self._name in NAMES else "qpsk",
            dft_size=len(self._places),
        )

    def _report(
        self,
        signal: Tensor,
        sent: Sent,
        powers: Tensor,
        classes: ModeClasses,
        errors: Tensor,
        unit: int,
    ) -> Report:
        (length, size, _), scale = self._pilots.shape, _scale(unit)
        grid = signal.new_zeros(length * size, signal.shape[1]).index_copy(0, self._places, signal)

        def on_bins(values: Tensor, elsewhere: float) -> Tensor:
            full = values.new_full((size, *values.shape[1:]), elsewhere)
            return ours(full.index_copy(0, self._data_bins, values))

        def ours(values: Tensor) -> Tensor:
            like = self._frame.pilots
            return values.to(like if values.is_complex() else like.real)

        (rows, gain, variance), error = classes.modes(errors)
        unknown = power_value(powers[-self._users :], _TOP_DB)
        return Report(
            frame=self._frame,
            signal=ours(grid.view(length, size, -1) * scale),
            response=ours(sent.response * scale / self._amplitudes),
            variance=on_bins(error * scale**2, error.mean().item() * scale**2).expand(
                length, -1, -1
            ),
            phases=ours(sent.phases),
            response_error=ours(unknown * (scale / self._amplitudes) ** 2),
            modes=Modes(on_bins(rows / scale, 0), on_bins(gain, 0), on_bins(variance, 1)),
        )

    def _features(self) -> list[float]:
        return [
            projection("pilots", self._pilots).item()
            / (self._pilots.norm().item() + 1e-30)
            / _PILOT_CELL
        ]

    def _context(self, grids: int) -> bytes:
        """All that the two ends must agree on."""
        f, c = self._frame, self._codec
        each = constellations_of(f.constellation).each
        names = " ".join(f"{one.name}:{one.bits}" for one in each)
        text = f"{c.settings()} {float(c.bits)} {names} {float(f.delays[0])} {float(f.delays[1])}"
        numbers = [*self._pilots.shape, *fingerprint.cells(self._features(), grids)]
        masks = f.allocation.cpu().expand(self._pilots.shape), self._pilots != 0
        return b"".join(
            [text.encode(), torch.tensor(numbers).numpy().astype(">i8").tobytes()]
            + [mask.numpy().tobytes() for mask in masks]
        )


def encode(codec: "Codec", estimate: Any, slot: Slot) -> bytes:
    reports.check_estimate(estimate, slot)
    if slot.batch_shape.numel() != 1:
        raise ValueError(
            f"slot has batch axes {tuple(slot.batch_shape)}, but a packet holds one access point's "
            "slot. Select one, as in estimate[0] and slot[0], or call the codec on the batch."
        )
    return next(_each(codec, estimate, slot))[0]


def across(codec: "Codec", estimate: Any, slot: Slot) -> Report:
    """What the packets of a batch of slots decode to."""
    reports.check_estimate(estimate, slot)
    each = [report for _, report in _each(codec, estimate, slot)]

    def joined(parts: Any) -> Tensor:
        return torch.stack(parts).view(*slot.batch_shape, *parts[0].shape)

    arrays = zip(
        *((r.signal, r.response, r.variance, r.phases, r.response_error) for r in each), strict=True
    )
    modes = zip(*(r.modes for r in each if r.modes), strict=True)
    signal, response, variance, phases, error = map(joined, arrays)
    return Report(slot.frame, signal, response, variance, phases, error, Modes(*map(joined, modes)))


def _each(codec: "Codec", estimate: SlotEstimate, slot: Slot) -> Iterator[tuple[bytes, Report]]:
    for index in product(*map(range, slot.batch_shape)):
        one = slot[index]
        with torch.no_grad():
            result = SlotFormat(codec, one.frame).encode(estimate[index], one)
        yield result


def _exact(values: Tensor) -> Tensor:
    return values.detach().to("cpu", torch.promote_types(values.dtype, torch.float64))


def _scale_code(scale: float) -> int:
    return min(max(round(_STEPS_PER_OCTAVE * math.log2(scale + 1e-300)) + _ONE, 0), 2 * _ONE - 1)


def _scale(code: int) -> float:
    return 2 ** ((code - _ONE) / _STEPS_PER_OCTAVE)
