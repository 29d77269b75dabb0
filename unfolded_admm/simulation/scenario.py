"""Every size and constant of the simulated uplink. The defaults are the paper's."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import (
    check_count,
    check_decibels,
    check_flag,
    check_number,
    check_share,
)
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.quantisers import MAX_BITS, Quantiser, gaussian_quantiser
from unfolded_admm.simulation.impairments import Impairments
from unfolded_admm.simulation.radio import RadioFaults

_LIGHT_KMH = 299_792_458 * 3.6


@dataclass(frozen=True)
class Scenario(Impairments, RadioFaults):
    """See `conf/scenario/paper.yaml` for the meaning of each field."""

    aps: int = 1
    users: int = 8
    antennas: int = 4
    array_rows: int | None = None
    antenna_spacing_wavelengths: float = 0.5
    area_side_m: float = 500.0
    height_difference_m: float = 10.0
    gain_at_1m_db: float = -49.9
    loss_per_decade_db: float = 31.9
    shadowing_db: float = 8.2
    transmit_power_w: float = 0.1
    noise_density_dbm_hz: float = -174.0
    noise_figure_db: float = 7.0
    snr_shift_db: float = 0.0
    spacing_hz: float = 60e3
    dft_size: int = 256
    data_subcarriers: int = 64
    data_layout: str = "even"
    pilot_subcarriers: int = 64
    symbols: int = 1
    constellation: str = "qpsk"
    adc_bits: int = 3
    adc_kind: str = "lloyd_max"
    channel_error_db: float | None = None
    prefix: int = field(default=5, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.generic):  # as a sweep over np.arange gives
                object.__setattr__(self, name, value.item())
        Impairments.__post_init__(self)
        RadioFaults.__post_init__(self)
        check_count("scenario.prefix", self.prefix, least=0)
        for name in "aps", "users", "antennas", "dft_size", "symbols":
            check_count(f"scenario.{name}", getattr(self, name))
        check_count("scenario.data_subcarriers", self.data_subcarriers, 1, self.dft_size)
        spare = self.dft_size - self.data_subcarriers
        check_count("scenario.pilot_subcarriers", self.pilot_subcarriers, 0, spare)
        check_count("scenario.adc_bits", self.adc_bits, 1, MAX_BITS)
        for sign, names in {
            "positive": "area_side_m height_difference_m transmit_power_w spacing_hz",
            "non-negative": "loss_per_decade_db shadowing_db antenna_spacing_wavelengths",
        }.items():
            for name in names.split():
                check_number(f"scenario.{name}", getattr(self, name), sign)
        for name in "gain_at_1m_db", "noise_density_dbm_hz", "noise_figure_db", "snr_shift_db":
            check_decibels(f"scenario.{name}", getattr(self, name))
        if self.channel_error_db not in (None, -math.inf):
            check_decibels("scenario.channel_error_db", self.channel_error_db)
        if self.array_rows is not None:
            check_count("scenario.array_rows", self.array_rows)
            if self.antennas % self.array_rows:
                raise ValueError(
                    f"scenario.array_rows is {self.array_rows}, which does not divide "
                    f"{self.antennas} antennas. Choose a divisor, or null."
                )
        if isinstance(self.dft_spread, tuple) and len(self.dft_spread) != self.users:
            raise ValueError(
                f"scenario.dft_spread has {len(self.dft_spread)} flags for {self.users} users. "
                "Give one for each, or a single true or false."
            )
        if self.data_layout not in ("even", "adjacent"):
            raise ValueError(
                f"scenario.data_layout {self.data_layout!r} is unknown. Choose even or adjacent."
            )
        gaussian_quantiser(self.adc_kind, self.adc_bits)
        object.__setattr__(self, "constellation", constellation_named(self.constellation).name)

    @property
    def array_shape(self) -> tuple[int, int]:
        """Rows and columns of the planar array; as square as possible unless rows are given."""
        divisors = (r for r in range(1, math.isqrt(self.antennas) + 1) if self.antennas % r == 0)
        rows = self.array_rows or max(divisors)
        return rows, self.antennas // rows

    @property
    def bandwidth_hz(self) -> float:
        return self.dft_size * self.spacing_hz

    @property
    def noise_power_w(self) -> float:
        density_db = self.noise_density_dbm_hz - 30 + self.noise_figure_db - self.snr_shift_db
        return 10 ** (density_db / 10) * self.bandwidth_hz

    @property
    def channel_error(self) -> float:
        return 0.0 if self.channel_error_db is None else 10 ** (self.channel_error_db / 10)

    def converted(self, z: Tensor, adc: Quantiser) -> Tensor:
        """What the radios and their ADCs make of z [B, L, S, M, N], behind the gain control."""
        return adc(z) if self.has_ideal_radio else self.hardware(self.aps, self.antennas, adc)(z)

    def data_bins(self) -> np.ndarray:
        """Spread evenly over the band, or adjacent around DC."""
        count = np.arange(self.data_subcarriers)
        if self.data_layout == "even":
            return count * self.dft_size // self.data_subcarriers
        return (count - self.data_subcarriers // 2) % self.dft_size


@dataclass(frozen=True)
class SlotScenario(Scenario):
    """A scenario whose receiver is not told the channel. See `conf/scenario/paper_slot.yaml`."""

    symbols: int = 14
    first_pilot_symbol: int = 0
    pilot_symbols: int = 0
    noise_power_known: bool = True
    input_power_known: bool = False
    channel_known: bool = False
    dc_db: float | None = None
    gain_spread_db: float = 0.0
    noise_spread_db: float = 0.0
    own_gain_controls: bool = False
    dead_antennas: int = 0
    overload_share: float = 0.0
    _: KW_ONLY
    pilot_positions: Sequence[int] | str | None = None
    band_share: float | None = None
    speed_kmh: float = 0.0
    carrier_hz: float = 3.5e9
    interferers: int = 0
    interferer_power_db: float = 0.0
    interferer_constellation: str = "16qam"
    interferer_bins: str = "same"
    calibration_error_deg: float = 0.0
    dft_spread_known: bool = False
    known_frequency_offset: float = 0.0
    phase_compensation: bool = False
    burst_symbols: int | None = None
    first_burst_symbol: int = 0
    agc_error_db: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.prefix", self.prefix, 0, self.dft_size - 1)
        check_count("scenario.pilot_symbols", self.pilot_symbols, 0, self.symbols - 1)
        last = self.symbols - self.pilot_symbols if self.pilot_symbols else math.inf
        check_count("scenario.first_pilot_symbol", self.first_pilot_symbol, 0, last)
        for name in "noise_power_known", "input_power_known", "channel_known", "own_gain_controls":
            check_flag(f"scenario.{name}", getattr(self, name))
        for name in "dft_spread_known", "phase_compensation":
            check_flag(f"scenario.{name}", getattr(self, name))
        check_number("scenario.known_frequency_offset", self.known_frequency_offset)
        for name in "gain_spread_db", "noise_spread_db", *["dc_db"] * (self.dc_db is not None):
            check_decibels(f"scenario.{name}", getattr(self, name))
        check_decibels("scenario.agc_error_db", self.agc_error_db)
        check_count("scenario.dead_antennas", self.dead_antennas, 0, self.antennas - 1)
        check_share("scenario.overload_share", self.overload_share)
        if self.pilot_positions is not None:
            positions = _checked_positions(self.pilot_positions, self.symbols)
            object.__setattr__(self, "pilot_positions", positions)
        self._check_motion()
        self._check_sharing()
        if not self.whole_pilot_symbols and not self.pilot_subcarriers:
            raise ValueError(
                "A slot needs pilots. Set scenario.pilot_symbols, pilot_positions or "
                "pilot_subcarriers."
            )
        if self.channel_error:
            raise ValueError(
                "A slot's receiver estimates the channel. Leave channel_error_db null."
            )

    def _check_motion(self) -> None:
        check_number("scenario.speed_kmh", self.speed_kmh, "non-negative")
        check_number("scenario.carrier_hz", self.carrier_hz, "positive")
        check_number("scenario.calibration_error_deg", self.calibration_error_deg, "non-negative")
        if self.largest_doppler > 0.5:
            raise ValueError(
                f"scenario.speed_kmh is {self.speed_kmh}, which shifts a path by up to "
                f"{self.largest_doppler:.3g} subcarriers. Stay within half a subcarrier: lower "
                "speed_kmh or carrier_hz, or raise spacing_hz."
            )

    def _check_sharing(self) -> None:
        check_count("scenario.interferers", self.interferers, least=0)
        check_decibels("scenario.interferer_power_db", self.interferer_power_db)
        constellation_named(self.interferer_constellation)
        if self.burst_symbols is not None:
            check_count("scenario.burst_symbols", self.burst_symbols, 1, self.symbols)
        check_count("scenario.first_burst_symbol", self.first_burst_symbol, 0, self.symbols - 1)
        if self.interferer_bins not in ("same", "other"):
            raise ValueError(
                f"scenario.interferer_bins {self.interferer_bins!r} is unknown. "
                "Choose same or other."
            )
        if self.band_share is not None:
            check_share("scenario.band_share", self.band_share)
        if not len(self.user_band()) or (self.interferers and not len(self.interferer_band())):
            raise ValueError(
                f"scenario.band_share is {self.band_share}, which gives the users "
                f"{len(self.user_band())} of {self.data_subcarriers} data bins. Give them at least "
                "one, and leave one for interferers on other bins. Null splits the band evenly."
            )

    @property
    def whole_pilot_symbols(self) -> list[int]:
        if self.pilot_positions is not None:
            return sorted({int(position) % self.symbols for position in self.pilot_positions})
        return list(range(self.first_pilot_symbol, self.first_pilot_symbol + self.pilot_symbols))

    @property
    def largest_doppler(self) -> float:
        """The Doppler shift of a path along the user's motion, in subcarrier spacings."""
        return self.speed_kmh / _LIGHT_KMH * self.carrier_hz / self.spacing_hz

    @property
    def moving(self) -> bool:
        return self.largest_doppler > 0

    @property
    def starts(self) -> Tensor:
        """The first sample of each symbol's window."""
        return (self.dft_size + self.prefix) * torch.arange(self.symbols)

    @property
    def rotations(self) -> Tensor | None:
        """[S], as a `Slot` takes them."""
        if not self.phase_compensation:
            return None
        return ofdm.carrier_rotations(self.starts, self.carrier_hz, self.bandwidth_hz)

    def spreading_order(self, bins: Tensor, dft_size: int) -> Tensor:
        """A slot's convention, from the lowest frequency up, holds where the receiver is told."""
        if not self.dft_spread_known:
            return super().spreading_order(bins, dft_size)
        return ((bins + dft_size // 2) % dft_size).argsort()

    def user_band(self) -> np.ndarray:
        """The first `band_share` of the data bins."""
        usual = 0.5 if self.interferers and self.interferer_bins == "other" else 1.0
        share = usual if self.band_share is None else self.band_share
        return self.data_bins()[: round(share * self.data_subcarriers)]

    def interferer_activity(self) -> Tensor:
        """Bool [S]: the symbols on which the interferers send."""
        since = torch.arange(self.symbols) - self.first_burst_symbol
        return (since >= 0) & (since < (self.burst_symbols or self.symbols))

    def interferer_band(self) -> np.ndarray:
        """The users' data bins, or the rest of the data bins."""
        own = self.user_band()
        return own if self.interferer_bins == "same" else self.data_bins()[len(own) :]


def _checked_positions(value: object, symbols: int) -> tuple[int, ...]:
    """Text such as "2 11" stands for a list, because a training mix reads a list as a choice."""
    if isinstance(value, str) and re.fullmatch(r"\s*(-?\d+(\s+|$))*", value):
        value = [int(word) for word in value.split()]
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise ValueError(
            f"scenario.pilot_positions is {value!r}. Use a list of symbols such as [2, 11]. "
            'In a training mix, where a list is a choice, write it as text: "2 11".'
        )
    for position in value:
        check_count("A symbol in scenario.pilot_positions", position, -symbols, symbols - 1)
    if len({position % symbols for position in value}) == symbols:
        raise ValueError("scenario.pilot_positions names every symbol. Leave one for data.")
    return tuple(value)
