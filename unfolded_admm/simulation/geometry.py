"""Where access points and users stand, drawn plainly or by importance."""

import math
from typing import NamedTuple

import numpy as np

from unfolded_admm.simulation.scenario import Scenario


class Geometry(NamedTuple):
    """B drops of L access points and K users."""

    offset_m: np.ndarray  # [B, L, K, 3], from the access point to the user; z points up
    received_power_w: np.ndarray  # [B, L, K], transmit power times large-scale gain
    weight: np.ndarray  # [B], plain density over sampling density, up to one common factor
    aps_m: np.ndarray | None = None  # [B, L, 2], where the access points stand


def draw_geometry(
    scenario: Scenario, drops: int, importance: float, rng: np.random.Generator
) -> Geometry:
    """Draw independent drops with density ∝ plain density x Σ gain^importance, over all links.

    That density is an equal mixture in which one link is tilted by its gain^importance, so it
    is sampled exactly, and the weights carry no error of a finite pool. 0 is plain sampling.
    """
    aps = rng.uniform(0, scenario.area_side_m, (drops, scenario.aps, 2))
    users = rng.uniform(0, scenario.area_side_m, (drops, scenario.users, 2))
    shadow_db = rng.normal(0, scenario.shadowing_db, (drops, scenario.aps, scenario.users))
    if importance:
        drop = np.arange(drops)
        ap, user = rng.integers(scenario.aps, size=drops), rng.integers(scenario.users, size=drops)
        aps[drop, ap], users[drop, user] = _close_pairs(scenario, drops, importance, rng)
        # Tilting a normal variable exponentially only moves its mean.
        shadow_db[drop, ap, user] += importance * scenario.shadowing_db**2 * math.log(10) / 10
    offset_m, gain = _links(scenario, aps, users, shadow_db)
    weight = 1 / (gain**importance).mean((1, 2))
    return Geometry(offset_m, scenario.transmit_power_w * gain, weight, aps)


def draw_other_users(scenario: Scenario, geometry: Geometry, rng: np.random.Generator) -> Geometry:
    """K more users around the access points of `geometry`, drawn plainly."""
    assert geometry.aps_m is not None
    users = rng.uniform(0, scenario.area_side_m, (len(geometry.weight), scenario.users, 2))
    shadow_db = rng.normal(0, scenario.shadowing_db, geometry.received_power_w.shape)
    offset_m, gain = _links(scenario, geometry.aps_m, users, shadow_db)
    return geometry._replace(offset_m=offset_m, received_power_w=scenario.transmit_power_w * gain)


def _links(
    scenario: Scenario, aps: np.ndarray, users: np.ndarray, shadow_db: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The offsets [B, L, K, 3] and the large-scale gains [B, L, K]."""
    ground = users[:, None] - aps[:, :, None]
    down = np.full_like(ground[..., :1], -scenario.height_difference_m)
    offset_m = np.concatenate([ground, down], -1)
    loss_db = scenario.loss_per_decade_db * np.log10(np.linalg.norm(offset_m, axis=-1))
    return offset_m, 10 ** ((scenario.gain_at_1m_db - loss_db + shadow_db) / 10)


def _close_pairs(
    scenario: Scenario, count: int, importance: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Positions of an access point and a user, with density ∝ path gain^importance."""
    side, height = scenario.area_side_m, scenario.height_difference_m
    # With s = 1 + (r / height)², the ground distance r has a density ∝ s^(a-1) ds on the plane.
    # Invert its distribution function, and keep the pairs that fit into the area.
    a = 1 - importance * scenario.loss_per_decade_db / 20
    span = math.log1p(2 * (side / height) ** 2)
    pairs = np.empty((0, 2, 2))
    while len(pairs) < count:
        u, turn = rng.random((2, 4 * count))
        log_s = np.log1p(u * math.expm1(a * span)) / a if a else u * span
        step = height * np.sqrt(np.expm1(log_s)) * np.exp(2j * np.pi * turn)
        ap = rng.uniform(0, side, (4 * count, 2))
        user = ap + np.stack([step.real, step.imag], -1)
        inside = ((user >= 0) & (user <= side)).all(-1)
        pairs = np.concatenate([pairs, np.stack([ap, user], 1)[inside]])
    return pairs[:count, 0], pairs[:count, 1]
