"""The packet of a slot: the interference, the channel, the errors, and any codec's payload.

Version 3 is written. Version 2 is read too: it lacks the interference and the channel's change.
A codec sees the slot's data as one long OFDM symbol, on the channel that the packet carries.
"""

import math
from bisect import bisect_left

import torch
from torch import Tensor

from unfolded_admm.estimators.link.phases import phasor
from unfolded_admm.fronthaul import calibration, fingerprint, packet, reports
from unfolded_admm.fronthaul.bits import Reader, pack
from unfolded_admm.fronthaul.calibration import CODE_BITS, ModeClasses, power_code, power_value
from unfolded_admm.fronthaul.channel import ChannelCoder, Coefficients, Sent
from unfolded_admm.fronthaul.constants import projection
from unfolded_admm.fronthaul.groups import Fields
from unfolded_admm.fronthaul.interference import InterferenceCoder
from unfolded_admm.fronthaul.payload import PayloadCoder, SlotLink
from unfolded_admm.fronthaul.slot_grid import SlotGrid, in_float64
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellations_of
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.report import Modes, Report
from unfolded_admm.phy.slot import Slot, SlotEstimate

_PREAMBLE_BYTES = 6  # the antennas, the unit and the channel's step, in 16 bits each
_STEPS_PER_OCTAVE, _ONE = 64, 1 << 15  # of those two scales
_TOP_DB = 12.0  # the largest variance, over the unit
_CHANNEL_SHARE = 0.4  # of the rate, at most
_INTERFERENCE_SHARE = 0.25  # of what the channel may take, at most
_PILOT_CELL = 2.0**-10
_MOST_WATER = 0.5  # of the noise: the error that a coefficient of the channel may cause


class SlotFormat:
    """The layout of the fields, which follows from the codec and the frame."""

    def __init__(self, codec: PayloadCoder, frame: Frame) -> None:
        grid, used = SlotGrid(frame), frame.used.cpu()
        self._codec, self._grid = codec, grid
        self._per_coefficient = int(used.sum()) / len(grid.places)
        self._coder = ChannelCoder(used, frame.delays, grid.length, grid.data_symbols)
        self._interference_coder = InterferenceCoder(grid.data_bins, grid.size)

    def packet_bytes(self, antennas: int) -> int:
        side = 0 if self._codec.makes_room else self._side_budget(antennas)
        return packet.HEADER_BYTES + _PREAMBLE_BYTES + math.ceil((self._rate(antennas) + side) / 8)

    def encode(self, source: Tensor, estimate: SlotEstimate, slot: Slot) -> tuple[bytes, Report]:
        """The packet of the signal `source` of a slot without batch axes, and its report."""
        grid = self._grid
        exact, antennas = reports.report(estimate, slot), slot.samples.shape[-1]
        source = reports.of_data(source, estimate, slot)
        evidence, signal = (grid.on_data(v) for v in (exact.signal, source))
        variance = grid.on_data(exact.variance).mean(0)
        unit = _scale_code(math.sqrt((ofdm.power(evidence).mean() + variance.mean()).item()))
        scale = _scale(unit)
        evidence, signal, variance = evidence / scale, signal / scale, variance / scale**2
        estimated, noise = _channel_of(exact, grid.amplitudes / scale), variance.mean().item()

        budget = self._side_budget(antennas) - self._error_bits(antennas)
        heard = None if exact.interference is None else in_float64(exact.interference) / scale
        interference, u = self._interference_coder.write(
            heard, noise, int(_INTERFERENCE_SHARE * budget)
        )
        if heard is not None:  # what finds no room counts as white noise
            left_out = ofdm.power(heard).sum(-1) - (0 if u is None else ofdm.power(u).sum(-1))
            variance = variance + left_out[grid.data_bins].mean(0).clamp_min(0)
        step, channel = self._channel(
            self._coder.expand(estimated), noise, budget - interference.bits
        )
        reader = Reader(pack(*channel, 0))
        sent = self._coder.read(reader, antennas, grid.users, _scale(step), changes=True)

        lost = ofdm.power(grid.data_response(estimated) - grid.data_response(sent)).mean(0)
        unknown = in_float64(exact.response_error) * (grid.amplitudes / scale) ** 2
        powers = power_code(torch.cat([variance + lost.sum(1), unknown + lost.mean(0)]), _TOP_DB)
        reserved = interference.bits + channel.bits + self._error_bits(antennas)
        link, classes = self._link(sent, u, powers[:antennas], reserved)
        soft = estimate.symbols if grid.constellation else None
        symbols = None if soft is None else grid.on_data(soft)[None]
        coded = self._codec.write(signal[None], symbols, link)
        coded.check_fits(self._codec.room(link))
        errors = classes.measure(coded.signal[0], evidence, grid.bin_index)

        fields = Fields.joined(
            (torch.tensor([antennas, unit, step]), torch.tensor(16)),
            interference,
            channel,
            (torch.cat([powers, errors.flatten()]), torch.tensor(CODE_BITS)),
            (coded.values[0], coded.widths[0]),
        )
        payload = pack(*fields, self.packet_bytes(antennas) - packet.HEADER_BYTES)
        grids = fingerprint.choose_grids(self._features())
        head = packet.Frame(self._codec.name, grids, int(coded.side), payload, packet.OF_SLOT)
        report = self._report(coded.signal[0], sent, u, powers, classes, errors, unit)
        return head.to_bytes(self._context(grids)), report

    def decode(self, data: bytes) -> Report:
        antennas = max(1, int.from_bytes(data[packet.HEADER_BYTES :][:2]))
        size = self.packet_bytes(antennas) - packet.HEADER_BYTES
        head = packet.parse(data, self._codec.name, size, of_slot=True)
        if head.to_bytes(self._context(head.grids)) != data:
            raise packet.PacketError(
                f"packet does not match this frame and {self._codec!r}: it was made for other "
                "pilots, data, delays, DFT spreading or codec settings, or is corrupted. "
                "Decode with the sender's settings and its slot.frame."
            )
        reader = Reader(head.payload)
        _, unit, step = reader.take(torch.full((3,), 16)).tolist()
        changes = head.version != packet.OF_STILL_SLOT
        u = self._interference_coder.read(reader, antennas) if changes else None
        sent = self._coder.read(reader, antennas, self._grid.users, _scale(step), changes)
        powers = reader.take(torch.full((antennas + self._grid.users,), CODE_BITS))
        errors = reader.take(torch.full((2, self._classes(antennas)), CODE_BITS))
        link, classes = self._link(sent, u, powers[:antennas], reader.taken - 8 * _PREAMBLE_BYTES)
        coded = self._codec.read(torch.tensor([head.side]), reader, link)
        return self._report(coded.signal[0], sent, u, powers, classes, errors, unit)

    def _channel(self, channel: Coefficients, noise: float, budget: int) -> tuple[int, Fields]:
        """The step that suits the rate, or else the finest that fits."""

        def attempt(step: int) -> Fields | None:
            fields = self._coder.write(channel, _scale(step))
            return fields if fields is not None and fields.bits <= budget else None

        # The signal has about the power 1, so the codec's own error is about 4^-bits.
        bits = self._codec.bits
        level = max(2.0**-bits * noise, min(4.0**-bits, _MOST_WATER * noise))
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
                f"bits is {self._codec.bits}, which leaves a slot of {len(self._grid.places)} data "
                "samples no room for the channel. Use more bits, or a longer slot."
            )
        return step, sent

    def _rate(self, antennas: int) -> int:
        """The bits that the codec has for the data."""
        response = torch.zeros(1, 1, 1, 1, dtype=torch.complex128)
        response = response.expand(1, len(self._grid.places), antennas, self._grid.users)
        return self._codec.payload_bits(self._grid.link(response, 1.0))

    def _side_budget(self, antennas: int) -> int:
        if self._codec.makes_room:
            return int(_CHANNEL_SHARE * self._rate(antennas))
        width = math.ceil(self._codec.bits / 2) + 2
        return self._coder.bits_at(antennas, self._grid.users, width) + self._error_bits(antennas)

    def _classes(self, antennas: int) -> int:
        wanted = calibration.class_count(antennas * len(self._grid.places))
        return min(wanted, len(self._grid.data_bins) * antennas)

    def _error_bits(self, antennas: int) -> int:
        return CODE_BITS * (antennas + self._grid.users + 2 * self._classes(antennas))

    def _link(
        self, sent: Sent, u: Tensor | None, noise: Tensor, reserved: int
    ) -> tuple[SlotLink, ModeClasses]:
        grid, variance = self._grid, power_value(noise, _TOP_DB)
        link = grid.link(grid.data_response(sent)[None], variance.mean().item())
        link.reserved = reserved if self._codec.makes_room else 0
        link.interference = None if u is None else u[None, grid.bins]
        # The polynomials are orthogonal, so these columns give each bin's mean covariance.
        columns = torch.cat([*sent.terms, *([] if u is None else [u])], -1)
        return link, ModeClasses(columns[grid.data_bins], variance, self._classes(len(noise)))

    def _report(
        self,
        signal: Tensor,
        sent: Sent,
        u: Tensor | None,
        powers: Tensor,
        classes: ModeClasses,
        errors: Tensor,
        unit: int,
    ) -> Report:
        grid, scale = self._grid, _scale(unit)
        spectrum = signal.new_zeros(grid.length * grid.size, signal.shape[1])
        spectrum = spectrum.index_copy(0, grid.places, signal).view(grid.length, grid.size, -1)

        def on_bins(values: Tensor, elsewhere: float) -> Tensor:
            full = values.new_full((grid.size, *values.shape[1:]), elsewhere)
            return ours(full.index_copy(0, grid.data_bins, values))

        def ours(values: Tensor) -> Tensor:
            like = grid.frame.pilots
            return values.to(like if values.is_complex() else like.real)

        (rows, gain, variance), error = classes.modes(errors)
        unknown = power_value(powers[-grid.users :], _TOP_DB)
        error = on_bins(error * scale**2, error.mean().item() * scale**2)
        return Report(
            frame=grid.frame,
            signal=ours(spectrum * scale),
            response=ours(sent.response * scale / grid.amplitudes),
            variance=error.expand(grid.length, -1, -1),
            phases=ours(sent.phases),
            response_error=ours(unknown * (scale / grid.amplitudes) ** 2),
            modes=Modes(on_bins(rows / scale, 0), on_bins(gain, 0), on_bins(variance, 1)),
            response_terms=ours(sent.terms * scale / grid.amplitudes),
            response_weights=ours(sent.weights),
            interference=None if u is None else ours(u * scale),
        )

    def _features(self) -> list[float]:
        pilots = self._grid.pilots
        return [projection("pilots", pilots).item() / (pilots.norm().item() + 1e-30) / _PILOT_CELL]

    def _context(self, grids: int) -> bytes:
        """All that the two ends must agree on."""
        f, c = self._grid.frame, self._codec
        each = constellations_of(f.constellation).each
        names = " ".join(f"{one.name}:{one.bits}" for one in each)
        text = f"{c.settings()} {float(c.bits)} {names} {float(f.delays[0])} {float(f.delays[1])}"
        text += "".join(f" {flag:d}" for flag in f.dft_spread)
        numbers = [*self._grid.pilots.shape, *fingerprint.cells(self._features(), grids)]
        masks = f.allocation.cpu().expand(self._grid.pilots.shape), self._grid.pilots != 0
        return b"".join(
            [text.encode(), torch.tensor(numbers).numpy().astype(">i8").tobytes()]
            + [mask.numpy().tobytes() for mask in masks]
        )


def _channel_of(report: Report, factor: Tensor) -> Sent:
    """The report's channel, times each user's `factor`."""
    terms, weights, phases = report.response_terms, report.response_weights, report.phases
    if terms is None or weights is None:
        terms, weights = report.response[None], phasor(phases)[:, None]
    return Sent(in_float64(terms) * factor, in_float64(weights), in_float64(phases))


def _scale_code(scale: float) -> int:
    return min(max(round(_STEPS_PER_OCTAVE * math.log2(scale + 1e-300)) + _ONE, 0), 2 * _ONE - 1)


def _scale(code: int) -> float:
    return 2 ** ((code - _ONE) / _STEPS_PER_OCTAVE)
