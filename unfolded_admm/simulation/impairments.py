"""What real users and channels do, and the receiver is not told."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_decibels, check_flag, check_number, check_share
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation import amplifiers
from unfolded_admm.simulation.motion import Course, DopplerChannel, through
from unfolded_admm.simulation.streams import Stream


class Heard(NamedTuple):
    signal: Tensor  # at the antennas, in time, complex [B, L, S, M, N]
    response: Tensor  # at the first sample, with the echo: complex [B, L, M, N, K]
    frequency_offset: Tensor  # [B, L]
    power_gain: Tensor  # [B, L, N], of `signal` over what the nominal link gives
    course: Course  # of the users' channel, without the frequency offset
    echo: Tensor  # complex [B, L, M] or 1, the late echo's factor on any response


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """See `conf/scenario/impairments.yaml`. Each is off by default."""

    sent_constellation: str | None = None
    dft_spread: bool | Sequence[bool] = False
    empty_share: float = 0.0
    power_error_db: float = 0.0
    amplifier_backoff_db: float | None = None
    amplifier_smoothness: float = 2.0
    amplifier_kind: str = "sampled"
    phase_drift_deg: float = 0.0
    phase_noise_deg: float = 0.0
    channel_change: float = 0.0
    late_echo_share: float = 0.0
    clock_offset_ppm: float = 0.0
    frequency_offset: float = 0.0
    iq_image_db: float | None = None

    def __post_init__(self) -> None:
        if self.sent_constellation is not None:
            constellation_named(self.sent_constellation)
        if isinstance(self.dft_spread, Sequence):
            object.__setattr__(self, "dft_spread", tuple(self.dft_spread))
        for flag in self.dft_spread if isinstance(self.dft_spread, tuple) else [self.dft_spread]:
            check_flag("scenario.dft_spread", flag)
        check_number("scenario.amplifier_smoothness", self.amplifier_smoothness, "positive")
        if self.amplifier_kind not in amplifiers.KINDS:
            raise ValueError(
                f"scenario.amplifier_kind is {self.amplifier_kind!r}. Choose sampled or handset."
            )
        for name in "empty_share", "channel_change", "late_echo_share":
            check_share(f"scenario.{name}", getattr(self, name))
        for name in "phase_drift_deg", "phase_noise_deg", "clock_offset_ppm", "frequency_offset":
            check_number(f"scenario.{name}", getattr(self, name), "non-negative")
        for name in "power_error_db", "amplifier_backoff_db", "iq_image_db":
            if getattr(self, name) is not None or name == "power_error_db":
                check_decibels(f"scenario.{name}", getattr(self, name))

    def spreading_order(self, bins: Tensor, dft_size: int) -> Tensor:
        """The order in which DFT-spread data fills the ascending data `bins`."""
        return torch.arange(len(bins))

    @property
    def impaired(self) -> bool:
        return any(getattr(self, field.name) != field.default for field in fields(Impairments))


def send(
    s: Impairments,
    channel: DopplerChannel,
    grid: Tensor,
    data: Tensor,
    prefix: int,
    stream: Stream,
    interference: Tensor | None = None,
    known_rotation: Tensor | None = None,
) -> Heard:
    """The nominal `grid` [B, S, M, K], with data on the mask [S, M], over `channel`.

    `interference` [B, L, S, M, N] is a spectrum that arrives with it, and `known_rotation` [S, M]
    a factor on the samples. The nominal link is still, and has neither.
    """
    response = channel.terms.sum(2) if channel.shifts.any() else channel.terms[:, :, 0]
    (drops, aps, bins), symbols = response.shape[:3], grid.shape[1]
    sent = _transmitted(s, grid, data, stream)
    phasors = _phase_errors(s, grid.shape, stream)
    sent = sent * phasors
    starts = (bins + prefix) * torch.arange(symbols)
    slip = 1e-6 * s.clock_offset_ppm * stream.uniform(drops, aps, 1) * starts
    signal = channel.spectrum(sent, prefix)
    nominal = through(response, grid) if s.impaired or channel.shifts.any() else signal
    terms, weights, _ = channel.course(symbols, prefix)
    if s.channel_change:
        taps = torch.fft.ifft(response, dim=2)
        fresh = ofdm.power(taps).mean(3, True).sqrt() * stream.complex_normal(*taps.shape)
        angle = math.asin(s.channel_change**0.5) * torch.linspace(0, 1, symbols)[:, None, None]
        fresh = torch.fft.fft(fresh, dim=2)
        signal = angle.cos() * signal + angle.sin() * through(fresh, sent)
        terms = torch.cat([terms, fresh[:, :, None]], 2)
        weights = torch.cat([angle.cos() * weights, angle.sin()[None]], 2)
    if interference is not None:
        signal = signal + interference
    signal = ofdm.to_time(signal * ofdm.path_response(slip, bins)[..., None])
    with_echo = torch.ones(1)
    if s.late_echo_share:
        lag, direct = prefix + max(bins // 16, 1), (1 - s.late_echo_share) ** 0.5
        echo = s.late_echo_share**0.5 * torch.exp(
            1j * math.pi * stream.uniform(drops, aps, 1, 1, 1)
        )
        on_air = signal[..., torch.arange(-prefix, bins) % bins, :].flatten(2, 3)
        late = torch.nn.functional.pad(on_air, (0, 0, lag, -lag)).unflatten(2, (symbols, -1))
        signal = direct * signal + echo * late[..., prefix:, :]
        delayed = ofdm.path_response(torch.tensor(float(lag)), bins)[:, None, None]
        response = response * (direct + echo * delayed)
        with_echo = (direct + echo * delayed)[..., 0, 0]
        terms = terms * with_echo[:, :, None, :, None, None]

    offset = s.frequency_offset * stream.uniform(drops, aps)
    time = (starts[:, None] + torch.arange(bins)) / bins
    signal = signal * torch.exp(2j * math.pi * offset[..., None, None] * time)[..., None]
    if known_rotation is not None:
        signal = signal * known_rotation.to(signal)[..., None]
    if s.iq_image_db is not None:
        turn = torch.exp(1j * math.pi * stream.uniform(drops, aps, 1, 1, signal.shape[-1]))
        signal = signal + 10 ** (s.iq_image_db / 20) * turn * signal.conj()
    actual, wanted = (ofdm.power(v).mean((2, 3)) + 1e-37 for v in (signal, nominal))
    course = Course(terms, weights * phasors, slip)
    return Heard(signal, response, offset, actual / wanted, course, with_echo)


def _transmitted(s: Impairments, grid: Tensor, data: Tensor, stream: Stream) -> Tensor:
    (drops, _, _, users), grid = grid.shape, grid.clone()
    busy, bins = data.any(1).nonzero(), data.any(0).nonzero()[:, 0]
    x = grid[:, busy, bins]
    if s.sent_constellation is not None:
        points = constellation_named(s.sent_constellation).tensor(x)
        x = points[stream.rng.integers(len(points), size=x.shape)]
    if s.dft_spread:
        order = s.spreading_order(bins, data.shape[1])
        spread = torch.fft.fft(x[:, :, order], dim=2, norm="ortho")[:, :, order.argsort()]
        x = spread.where(torch.tensor(s.dft_spread), x)
    place = torch.arange(len(bins))[:, None] / len(bins) + stream.uniform(drops, 1, 1, users)
    x = x * (place % 1 >= s.empty_share)
    grid[:, busy, bins] = x * 10 ** (s.power_error_db * stream.uniform(drops, 1, 1, users) / 20)

    if s.amplifier_backoff_db is None:
        return grid
    if s.amplifier_kind == "sampled":
        return amplifiers.sampled(grid, s.amplifier_backoff_db, s.amplifier_smoothness)
    return amplifiers.handset(grid, s.amplifier_backoff_db, s.amplifier_smoothness, stream.aside())


def _phase_errors(s: Impairments, shape: torch.Size, stream: Stream) -> Tensor:
    """Each user's drift and phase noise as phasors [B, S, 1, K], for a grid of `shape`."""
    drops, symbols, _, users = shape
    progress = torch.linspace(0, 1, symbols)[:, None, None]
    drift = math.radians(s.phase_drift_deg) * stream.uniform(drops, 1, 1, users) * progress
    steps = 2**0.5 * stream.complex_normal(*drift.shape).real * (progress > 0)
    return torch.exp(1j * (drift + math.radians(s.phase_noise_deg) * steps.cumsum(1)))
