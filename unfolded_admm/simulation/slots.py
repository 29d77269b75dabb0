"""Slots: several OFDM symbols with each user's own pilots, heard by a real front end."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_admm import metrics
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.quantisers import gaussian_quantiser
from unfolded_admm.phy.slot import Slot
from unfolded_admm.simulation import cell
from unfolded_admm.simulation.channels import Paths
from unfolded_admm.simulation.impairments import Heard, send
from unfolded_admm.simulation.motion import Course, through
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.streams import Stream

_OVERLOAD = 10.0  # the amplitude of an impulse, over the RMS level


@dataclass(frozen=True, eq=False)
class SlotDrops:
    """The truth of B drops of one slot each, at L access points. Units are √W."""

    scenario: SlotScenario
    weight: Tensor  # float64 [B], importance weights
    response: Tensor  # complex [B, L, M, N, K], at the slot's first sample
    pilots: Tensor  # complex [B, 1, S, M, K]
    data: Tensor  # bool [S, M]
    bits: Tensor  # bool [B, 1, data bins of all symbols, K, bits], in the order of TS 38.211
    frequency_offset: Tensor  # [B, L], in subcarrier spacings
    spectrum: Tensor  # complex [B, L, S, M, N], the DFT of the ADC input without noise and DC
    received: Tensor  # complex [B, L, S, M, N], the ADC input in time
    input_power: Tensor  # [B, L, N], its mean, from the channel and the noise
    noise_power: Tensor  # [B, L, N]
    _: KW_ONLY
    course: Course | None = None  # the short form of `response_by_symbol`
    interferer_course: Course | None = None

    @property
    def response_by_symbol(self) -> Tensor:
        """Complex [B, L, S, M, N, K], the mean over each window. It is built when it is read.

        It has the users' phase errors in it, and not the frequency offset.
        """
        if self.course is None:
            return self.response[:, :, None].expand(*self.spectrum.shape, -1)
        return self.course.by_symbol()

    @property
    def signal(self) -> Tensor:
        """The clean signal and interference on the data bins, complex [B, L, bins, N]."""
        return self.on_data(self.spectrum)

    @property
    def sent_bits(self) -> Tensor:
        """The `bits` shaped like an estimate's LLRs: bool [B, L, S, M, K, bits]."""
        grid = self.bits.new_zeros(*self.spectrum.shape[:4], *self.bits.shape[-2:])
        grid[:, :, self.data] = self.bits
        return grid

    def on_data(self, grid: Tensor) -> Tensor:
        """[B, L, S, M, ...] to [B, L, data bins of all symbols, ...]."""
        return grid[:, :, self.data]

    def observe(self, adc_bits: int | None = None, true_channel: bool = False) -> Slot:
        """Apply the gain control and the ADCs. The slot holds what the scenario says is known."""
        s = self.scenario
        if not true_channel and not s.channel_known:
            return self._slot(adc_bits)
        if s.moving:
            return self._slot(adc_bits, response_by_symbol=self.response_by_symbol)
        return self._slot(adc_bits, response=self.response)

    def told(self, adc_bits: int | None = None) -> Slot:
        """The slot of a receiver with perfect CSI, the interferers' included.

        The interferers follow the real users, as "gaussian" users without pilots.
        """
        s = self.scenario
        if self.interferer_course is None:
            return self.observe(adc_bits, true_channel=True)
        data = torch.zeros(*self.data.shape, s.users + s.interferers, dtype=torch.bool)
        data[..., : s.users] = self.data[..., None]
        data[:, s.interferer_band(), s.users :] = s.interferer_activity()[:, None, None]
        others = self.interferer_course.by_symbol()
        if s.moving:
            channel = {"response_by_symbol": torch.cat([self.response_by_symbol, others], -1)}
        else:
            channel = {"response": torch.cat([self.response, others[:, :, 0]], -1)}
        return self._slot(
            adc_bits,
            pilots=torch.nn.functional.pad(self.pilots, (0, s.interferers)),
            data=data,
            constellation=[s.constellation] * s.users + ["gaussian"] * s.interferers,
            dft_spread=_declared_spreading(s) + [False] * s.interferers,
            **channel,
        )

    def _slot(self, adc_bits: int | None, **fields: Any) -> Slot:
        s = self.scenario
        frame: dict[str, Any] = {
            "pilots": self.pilots,
            "data": self.data,
            "constellation": s.constellation,
            "dft_spread": _declared_spreading(s),
        }
        adc = gaussian_quantiser(s.adc_kind, s.adc_bits if adc_bits is None else adc_bits)
        power = self.input_power if s.own_gain_controls else self.input_power.mean(-1, True)
        deviation = (power / 2).sqrt()[:, :, None, None] * 10 ** (-s.agc_error_db / 20)
        return Slot(
            samples=s.converted(self.received * (1 / deviation), adc) * deviation,
            adc_levels=adc.levels.to(deviation) * deviation[:, :, 0].mT,
            prefix=s.prefix,
            noise_power=self.noise_power if s.noise_power_known else None,
            input_power=self.input_power if s.input_power_known else None,
            rotations=s.rotations,
            frequency_offset=s.known_frequency_offset,
            **frame | fields,
        )


def draw_slots(
    s: SlotScenario,
    paths: Paths,
    other_users: Callable[[Stream], Paths],
    weight: Tensor,
    stream: Stream,
    bits: Tensor | None = None,
) -> SlotDrops:
    """Send a slot over each of B channels. `other_users` draws the channels of K more users."""
    drops, rng = len(weight), stream.rng
    data = data_mask(s)
    pilots = _pilots(s, drops, rng)
    constellation = constellation_named(s.constellation)
    points = constellation.standard_tensor(paths.taps)
    # Labels are scaled uniform values, so that every constellation sees the same noise.
    labels = torch.from_numpy(rng.random((drops, 1, int(data.sum()), s.users)) * len(points)).long()
    if bits is not None:
        if bits.shape != (wanted := (drops, *data.shape, s.users, constellation.bits)):
            raise ValueError(
                f"bits has shape {tuple(bits.shape)}. Pass [B, S, M, K, bits] = {wanted}."
            )
        labels = (bits[:, None, data].long() << torch.arange(constellation.bits).flip(0)).sum(-1)
    sent = pilots.clone()
    sent[:, :, data] = points.take(labels)

    # The cell's streams branch off `aside`, so that its settings change no other draw.
    aside = stream.aside()
    calibration = cell.draw_calibration(s, drops, aside.aside())
    channel = cell.channel_of(s, paths, calibration, aside.aside())
    others, interference = None, None
    if s.interferers:
        own = aside.aside()
        groups = [other_users(own) for _ in range(math.ceil(s.interferers / s.users))]
        others = cell.draw_interferers(s, groups, calibration, own)
        interference = others.channel.spectrum(others.grid, s.prefix)
    known = _known_rotation(s)
    heard = send(s, channel, sent[:, 0], data, s.prefix, stream.aside(), interference, known)
    if s.moving or s.interferers:
        power = ofdm.power(heard.signal).mean((2, 3))
    else:
        power = _nominal_power(channel.terms[:, :, 0], pilots, data) * heard.power_gain

    chains = drops, s.aps, 1, 1, s.antennas
    gain = 10 ** (s.gain_spread_db * aside.uniform(*chains) / 20)
    noise_power = (
        s.noise_power_w * gain**2 * 10 ** (s.noise_spread_db * aside.uniform(*chains) / 10)
    )
    alive = aside.uniform(*chains).argsort() >= s.dead_antennas
    clean = heard.signal * gain * alive
    power = power.view(chains) * gain**2 * alive
    power = power + noise_power
    received = clean + noise_power.sqrt() * stream.complex_normal(*clean.shape)
    if s.overload_share:
        hit = aside.uniform(*clean.shape) < 2 * s.overload_share - 1
        received = received + hit * _OVERLOAD * power.sqrt() * aside.complex_normal(*clean.shape)
    if s.dc_db is not None:
        dc = (10 ** (s.dc_db / 10) * power).sqrt() * torch.exp(
            1j * math.pi * aside.uniform(*chains)
        )
        received, power = received + dc, power + ofdm.power(dc)
    return SlotDrops(
        scenario=s,
        weight=weight,
        response=heard.response * (gain * alive).mT,
        pilots=pilots,
        data=data,
        bits=metrics.bits_of(labels, constellation.bits),
        frequency_offset=heard.frequency_offset + s.known_frequency_offset,
        spectrum=ofdm.to_frequency(clean),
        received=received,
        input_power=power[:, :, 0, 0],
        noise_power=noise_power[:, :, 0, 0],
        course=_amplified(heard.course, gain * alive),
        interferer_course=others and _amplified(_course_of(others, heard, s), gain * alive),
    )


def _declared_spreading(s: SlotScenario) -> list[bool]:
    return (np.broadcast_to(s.dft_spread, s.users) & s.dft_spread_known).tolist()


def _known_rotation(s: SlotScenario) -> Tensor | None:
    """Complex [S, M]."""
    if s.rotations is None and not s.known_frequency_offset:
        return None
    time = (s.starts[:, None] + torch.arange(s.dft_size)).double() / s.dft_size
    rotation = torch.exp(2j * math.pi * s.known_frequency_offset * time)
    return rotation if s.rotations is None else rotation * s.rotations[:, None]


def _nominal_power(response: Tensor, pilots: Tensor, data: Tensor) -> Tensor:
    """[B, L, N], the mean over all data that the users could send."""
    of_data = (ofdm.power(response).sum(-1) * data.float().mean(0)[:, None]).mean(2)
    return of_data + ofdm.power(through(response, pilots[:, 0])).mean((2, 3))


def _course_of(others: cell.Interferers, heard: Heard, s: SlotScenario) -> Course:
    """The interferers' channel, with the echo and the clock offset that the users meet."""
    terms, weights, _ = others.channel.course(s.symbols, s.prefix)
    return Course(terms * heard.echo[..., None, :, None, None], weights, heard.course.slip)


def _amplified(course: Course, gain: Tensor) -> Course:
    """`gain` is [B, L, 1, 1, N]."""
    return course._replace(terms=course.terms * gain[..., None])


def data_mask(s: SlotScenario) -> Tensor:
    """Bool [S, M]."""
    data = torch.zeros(s.symbols, s.dft_size, dtype=torch.bool)
    data[:, s.user_band()] = True
    data[s.whole_pilot_symbols] = False
    return data


def _pilots(s: SlotScenario, drops: int, rng: np.random.Generator) -> Tensor:
    """Random QPSK for each user: on the pilot bins of all symbols, and on all of a pilot symbol."""
    free = np.setdiff1d(np.arange(s.dft_size), s.data_bins())
    chosen = rng.permuted(np.tile(free, (drops, 1)), axis=1)[:, : s.pilot_subcarriers]
    where = np.zeros((drops, s.symbols, s.dft_size, 1), bool)
    where[np.arange(drops)[:, None], :, chosen] = True
    for symbol in s.whole_pilot_symbols:
        where[:, symbol, s.user_band()] = True
    values = np.exp(0.25j * np.pi * (2 * rng.integers(4, size=(*where.shape[:3], s.users)) + 1))
    return torch.from_numpy(values * where).to(torch.complex64)[:, None]
