"""Small-scale fading models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_count, check_number
from unfolded_admm.simulation.geometry import Geometry
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream


class ChannelModel(Protocol):
    """Draws taps, complex [B, L, R, N, K] in √W, with randomness from `stream` alone.

    A model that brings its own gains and ignores `geometry` sets `uses_geometry = False`,
    which turns importance sampling off. One that takes the positions but brings its own
    shadowing sets `own_shadowing = True`. Where users move, each tap fades with Jakes's
    correlation, unless the model is a `PathModel`.
    """

    def __call__(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Tensor: ...


class Paths(NamedTuple):
    """Taps, and the paths that they consist of where the model has any."""

    taps: Tensor  # complex [B, L, R, N, K]
    shape: tuple[int, ...] = ()  # of an array with one value for each path
    weighted: Callable[[Tensor], Tensor] | None = None  # factors [Q, *shape] to taps [Q, ...]


class PathModel:
    """A channel model that knows its paths, so that each can have a Doppler shift."""

    def draw(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Paths:
        raise NotImplementedError

    def __call__(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Tensor:
        return self.draw(scenario, geometry, stream).taps


def draw_paths(
    model: ChannelModel, scenario: Scenario, geometry: Geometry, stream: Stream
) -> Paths:
    # A subclass with a `__call__` of its own gives taps that the inherited paths do not add up to.
    if isinstance(model, PathModel) and type(model).__call__ is PathModel.__call__:
        return model.draw(scenario, geometry, stream)
    return Paths(model(scenario, geometry, stream))


@dataclass(frozen=True)
class SalehValenzuela(PathModel):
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

    def draw(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Paths:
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
        arrival = steering(scenario, azimuth, elevation)

        def weighted(factors: Tensor) -> Tensor:
            return torch.einsum("qblkcr,blkcn->qblrnk", factors * rays, arrival)

        return Paths(torch.einsum("blkcr,blkcn->blrnk", rays, arrival), profile.shape, weighted)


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


@dataclass(frozen=True)
class Multipath(PathModel):
    """Single paths at delays that need not be whole samples, and a stated SNR for each user.

    A path's power is exp(-delay / decay) with a log-normal spread, and its phase is uniform. The
    response is exact on every bin, so it takes as many taps as the DFT has bins.
    """

    snr_db: float = 10.0  # of a user, on one used bin of one antenna
    snr_spread_db: float = 3.0  # uniform within ± this
    paths: int = 12
    first_delay: float = 2.0  # in samples, as are the next three
    mean_excess_delay: float = 3.0  # exponential
    last_delay: float = 30.0
    decay: float = 4.0
    path_spread_db: float = 3.0
    azimuth_spread_deg: float = 40.0  # paths lie within ± this of the line to the user

    uses_geometry: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("channel.paths", self.paths)
        for name, value in vars(self).items():
            sign = {"snr_db": "", "decay": "positive"}.get(name, "non-negative")
            check_number(f"channel.{name}", value, sign)

    def draw(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Paths:
        rng, links = stream.rng, geometry.received_power_w.shape
        shape = (*links, self.paths)
        delay = self.first_delay + rng.exponential(self.mean_excess_delay, shape)
        delay = delay.clip(max=self.last_delay)
        excess = delay - delay.min(-1, keepdims=True)
        power = np.exp(-excess / self.decay) * 10 ** (
            rng.normal(0, self.path_spread_db, shape) / 10
        )
        gain = torch.from_numpy(np.sqrt(power) * np.exp(2j * np.pi * rng.random(shape))).to(
            torch.complex64
        )
        x, y, _ = np.moveaxis(geometry.offset_m, -1, 0)[..., None]
        azimuth = np.arctan2(y, x) + np.radians(self.azimuth_spread_deg) * rng.uniform(-1, 1, shape)
        arrival = gain[..., None] * steering(scenario, azimuth, 0 * azimuth)
        waves = ofdm.path_response(torch.from_numpy(delay), scenario.dft_size).to(torch.complex64)
        response = torch.einsum("blkpm,blkpn->blmnk", waves, arrival)

        snr_db = (
            self.snr_db + scenario.snr_shift_db + self.snr_spread_db * rng.uniform(-1, 1, links)
        )
        wanted = torch.from_numpy(scenario.noise_power_w * 10 ** (snr_db / 10)).float()
        drawn = ofdm.power(response[:, :, scenario.data_bins()]).mean((2, 3))
        scale = (wanted / drawn).sqrt()

        def weighted(factors: Tensor) -> Tensor:
            arrivals = (factors * scale[..., None])[..., None] * arrival
            return torch.einsum("blkpr,qblkpn->qblrnk", torch.fft.ifft(waves), arrivals)

        return Paths(torch.fft.ifft(response * scale[:, :, None, None], dim=2), shape, weighted)


def steering(scenario: Scenario, azimuth: np.ndarray, elevation: np.ndarray) -> Tensor:
    """The response [..., N] of an upright planar array that faces the x axis."""
    row, column = np.divmod(np.arange(scenario.antennas), scenario.array_shape[1])
    across, up = np.sin(azimuth) * np.cos(elevation), np.sin(elevation)
    path = scenario.antenna_spacing_wavelengths * (across[..., None] * column + up[..., None] * row)
    phase = torch.from_numpy(2 * np.pi * path).float()
    return torch.complex(phase.cos(), phase.sin())
