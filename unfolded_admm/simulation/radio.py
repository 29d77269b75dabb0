"""An access point's cheap radio. Its faults are an assumption, and not a measurement."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_count, check_decibels, check_number
from unfolded_admm.phy.quantisers import Quantiser
from unfolded_admm.simulation.streams import SPLITS

# The saturation over the mean input and the image in dB, and the thresholds' error in steps.
_QUALITIES = {None: (None, None, 0.0), "mild": (10.0, -35.0, 0.1), "cheap": (6.0, -25.0, 0.3)}
_SATURATION_SPREAD_DB = 1.0
_OF_WIDE_STEPS = 2 / 3  # of the error; at 1 and 2 bits a step is as large as the signal
_ARCHITECTURES = ("flash", "sar")


def analogue(z: Tensor, saturation: Tensor, image: Tensor) -> Tensor:
    """Rapp's amplifier with p = 2, and then the mixer's image."""
    u = z * (1 + (ofdm.power(z) / saturation.square()).square()) ** -0.25
    return u + image * u.conj()


class Hardware(NamedTuple):
    """L access points' radios, in the units of ADCs that suit the variance 1 on I and on Q."""

    saturation: Tensor  # [L, N], an amplitude
    image: Tensor  # γ, complex [L, N]
    thresholds: Tensor  # [L, N, 2, Q - 1], ascending, of I and of Q
    levels: Tensor  # [Q], of the data sheet

    def __call__(self, z: Tensor) -> Tensor:
        """The data sheet's level for each code that the ADCs give to z [B, L, S, M, N]."""
        u = analogue(z, self.saturation[:, None, None], self.image[:, None, None])
        parts = torch.view_as_real(u).movedim((1, 4, 5), (0, 1, 2))
        codes = torch.searchsorted(self.thresholds, parts.flatten(3).contiguous(), right=True)
        levels = self.levels.take(codes).view(parts.shape).movedim((0, 1, 2), (1, 4, 5))
        return torch.view_as_complex(levels.contiguous())


@dataclass(frozen=True, kw_only=True)
class RadioFaults:
    """See `conf/scenario/impairments.yaml`."""

    radio: str | None = None
    radio_saturation_db: float | None = None
    radio_image_db: float | None = None
    radio_threshold_error: float | None = None
    adc_architecture: str = "flash"
    radio_seed: int = 0

    def __post_init__(self) -> None:
        if self.radio not in (*_QUALITIES,):
            raise ValueError(f"scenario.radio is {self.radio!r}. Choose cheap, mild or null.")
        if self.adc_architecture not in _ARCHITECTURES:
            raise ValueError(
                f"scenario.adc_architecture is {self.adc_architecture!r}. Choose flash or sar."
            )
        check_count("scenario.radio_seed", self.radio_seed, least=0)
        for name in "radio_saturation_db", "radio_image_db":
            if getattr(self, name) is not None:
                check_decibels(f"scenario.{name}", getattr(self, name))
        check_number("scenario.radio_threshold_error", self._faults()[2], "non-negative")

    @property
    def has_ideal_radio(self) -> bool:
        return self._faults() == _QUALITIES[None]

    def hardware(self, aps: int, antennas: int, adc: Quantiser) -> Hardware:
        """It depends on `radio_seed` alone, so it is the same in all drops and in all splits."""
        seeds = [
            np.random.SeedSequence(self.radio_seed, spawn_key=(len(SPLITS), ap))
            for ap in range(aps)
        ]
        radios = [self._drawn(antennas, adc, np.random.default_rng(seed)) for seed in seeds]
        saturation, image, thresholds = (
            torch.from_numpy(np.stack(v)) for v in zip(*radios, strict=True)
        )
        return Hardware(
            saturation.float(), image.to(torch.cfloat), thresholds.float(), adc.levels.float()
        )

    def _faults(self) -> tuple[float | None, float | None, float]:
        saturation, image, error = _QUALITIES[self.radio]
        return (
            saturation if self.radio_saturation_db is None else self.radio_saturation_db,
            image if self.radio_image_db is None else self.radio_image_db,
            error if self.radio_threshold_error is None else self.radio_threshold_error,
        )

    def _drawn(
        self, antennas: int, adc: Quantiser, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        saturation_db, image_db, error = self._faults()
        spread, angle = rng.uniform(-1, 1, (2, antennas))
        level_db = (
            np.inf if saturation_db is None else saturation_db
        ) + _SATURATION_SPREAD_DB * spread
        image = (0 if image_db is None else 10 ** (image_db / 20)) * np.exp(1j * np.pi * angle)
        nominal = adc.thresholds.numpy()
        rms = error * adc.levels.diff().min().item() * (_OF_WIDE_STEPS if len(nominal) < 4 else 1)
        if self.adc_architecture == "flash":
            # The code is the number of comparators that fire, whichever they are.
            thresholds = np.sort(nominal + rms * rng.standard_normal((antennas, 2, len(nominal))))
        else:
            errors = _capacitor_errors(len(nominal).bit_length(), antennas, rng)
            thresholds = searched(nominal + rms * errors)
        return 2**0.5 * 10 ** (level_db / 20), image, thresholds


def _capacitor_errors(bits: int, antennas: int, rng: np.random.Generator) -> np.ndarray:
    """Of each trial of a successive-approximation ADC, [N, 2, 2^bits - 1], with the variance 1.

    A trial switches one capacitor for each bit, and a capacitor's variance grows with its size.
    """
    signs = (np.arange(1, 2**bits)[:, None] >> np.arange(bits) & 1) * 2 - 1
    sizes = 2.0 ** np.arange(bits)
    return rng.standard_normal((antennas, 2, bits)) * np.sqrt(sizes / sizes.sum()) @ signs.T


def searched(trials: np.ndarray) -> np.ndarray:
    """The ascending thresholds that a binary search makes of its `trials` [..., 2^bits - 1]."""
    if trials.shape[-1] == 1:
        return trials
    below, middle, above = np.split(trials, np.array([0, 1]) + trials.shape[-1] // 2, -1)
    sides = np.minimum(searched(below), middle), middle, np.maximum(searched(above), middle)
    return np.concatenate(sides, -1)
