"""Every size and constant of the simulated uplink. The defaults are the paper's."""

import math
from dataclasses import dataclass, field

import numpy as np

from unfolded_admm.phy.checks import (
    check_count,
    check_decibels,
    check_flag,
    check_number,
    check_share,
)
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.quantisers import MAX_BITS, gaussian_quantiser
from unfolded_admm.simulation.impairments import Impairments


@dataclass(frozen=True)
class Scenario(Impairments):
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
        super().__post_init__()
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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.prefix", self.prefix, 0, self.dft_size - 1)
        check_count("scenario.pilot_symbols", self.pilot_symbols, 0, self.symbols - 1)
        last = self.symbols - self.pilot_symbols if self.pilot_symbols else math.inf
        check_count("scenario.first_pilot_symbol", self.first_pilot_symbol, 0, last)
        for name in "noise_power_known", "input_power_known", "channel_known", "own_gain_controls":
            check_flag(f"scenario.{name}", getattr(self, name))
        for name in "gain_spread_db", "noise_spread_db", *["dc_db"] * (self.dc_db is not None):
            check_decibels(f"scenario.{name}", getattr(self, name))
        check_count("scenario.dead_antennas", self.dead_antennas, 0, self.antennas - 1)
        check_share("scenario.overload_share", self.overload_share)
        if not self.pilot_symbols and not self.pilot_subcarriers:
            raise ValueError(
                "A slot needs pilots. Set scenario.pilot_symbols or pilot_subcarriers."
            )
        if self.channel_error:
            raise ValueError(
                "A slot's receiver estimates the channel. Leave channel_error_db null."
            )

    @property
    def whole_pilot_symbols(self) -> list[int]:
        return list(range(self.first_pilot_symbol, self.first_pilot_symbol + self.pilot_symbols))
