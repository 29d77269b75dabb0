"""Small-scale fading models."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy.checks import check_count, check_number
from unfolded_admm.simulation.geometry import Geometry
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream


class ChannelModel(Protocol):
    """Draws taps, complex [B, L, R, N, K] in √W, with randomness from `stream` alone.

    A model that brings its own gains and ignores `geometry` sets `uses_geometry = False`,
    which turns importance sampling off. One that takes the positions but brings its own
    shadowing sets `own_shadowing = True`.
    """

    def __call__(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Tensor: ...


@dataclass(frozen=True)
class SalehValenzuela:
    """Clusters at whole-sample delays T, with ray power ∝ exp(-T/Γ - τ/γ) at tap T + τ."""

    taps: int = 6
    clusters: int = 5
    cluster_decay_taps: float = 2.0  # Γ
    ray_decay_taps: float = 2.0  # γ
    azimuth_spread_deg: float = 40.0
    elevation_spread_deg: float = 10.0

    def __post_init__(self) -> None:
        check_count("channel.taps", self.taps)
        check_count("channel.clusters", self.clusters)
        check_number("channel.cluster_decay_taps", self.cluster_decay_taps, "positive")
        check_number("channel.ray_decay_taps", self.ray_decay_taps, "positive")
        check_number("channel.azimuth_spread_deg", self.azimuth_spread_deg, "non-negative")
        check_number("channel.elevation_spread_deg", self.elevation_spread_deg, "non-negative")

    def __call__(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Tensor:
        shape = (*geometry.received_power_w.shape, self.clusters)
        delay = stream.rng.integers(self.taps, size=shape)
        delay = (delay - delay.min(-1, keepdims=True))[..., None]
        lag = np.arange(self.taps) - delay
        profile = (lag >= 0) * np.exp(
            -delay / self.cluster_decay_taps - np.abs(lag) / self.ray_decay_taps
        )
        profile *= (geometry.received_power_w / profile.sum((-2, -1)))[..., None, None]
        rays = torch.from_numpy(profile).float().sqrt() * stream.complex_normal(*profile.shape)

        x, y, z = np.moveaxis(geometry.offset_m, -1, 0)[..., None]
        spread = stream.rng.uniform(-1, 1, (2, *shape))
        azimuth = np.arctan2(y, x) + np.radians(self.azimuth_spread_deg) * spread[0]
        elevation = (
            np.arctan2(z, np.hypot(x, y)) + np.radians(self.elevation_spread_deg) * spread[1]
        )
        return torch.einsum("blkcr,blkcn->blrnk", rays, steering(scenario, azimuth, elevation))


@dataclass(frozen=True)
class Rayleigh:
    """Independent taps of equal power at every antenna."""

    taps: int = 6

    def __post_init__(self) -> None:
        check_count("channel.taps", self.taps)

    def __call__(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Tensor:
        drops, aps, users = geometry.received_power_w.shape
        amplitude = torch.from_numpy(geometry.received_power_w / self.taps).float().sqrt()
        fading = stream.complex_normal(drops, aps, self.taps, scenario.antennas, users)
        return amplitude[:, :, None, None] * fading


def steering(scenario: Scenario, azimuth: np.ndarray, elevation: np.ndarray) -> Tensor:
    """The response [..., N] of an upright planar array that faces the x axis."""
    row, column = np.divmod(np.arange(scenario.antennas), scenario.array_shape[1])
    across, up = np.sin(azimuth) * np.cos(elevation), np.sin(elevation)
    path = scenario.antenna_spacing_wavelengths * (across[..., None] * column + up[..., None] * row)
    phase = torch.from_numpy(2 * np.pi * path).float()
    return torch.complex(phase.cos(), phase.sin())
