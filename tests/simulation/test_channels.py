import numpy as np
import pytest

from unfolded_admm.simulation.channels import Rayleigh, SalehValenzuela, steering
from unfolded_admm.simulation.geometry import Geometry
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream

POWERS_W = np.array([1e-12, 3e-8])


def draw(channel, drops=4000):
    """Taps [B, R, N, K] of two users, one on broadside and one 30° off it."""
    offset = np.array([[100, 0, 0], [100 * np.sqrt(3), 100, 0]])
    geometry = Geometry(
        np.tile(offset, (drops, 1, 1, 1)), np.tile(POWERS_W, (drops, 1, 1)), np.ones(drops)
    )
    return channel(Scenario(users=2), geometry, Stream.of("test", 0))[:, 0].numpy()


@pytest.mark.parametrize("channel", [SalehValenzuela(), SalehValenzuela(24, 2), Rayleigh(3)])
def test_each_antenna_receives_the_large_scale_power(channel):
    power = (abs(draw(channel)) ** 2).sum(1).mean(0)
    np.testing.assert_allclose(power / POWERS_W, 1, atol=0.04)


def test_rayleigh_taps_are_uncorrelated_and_equally_strong():
    entries = (draw(Rayleigh(3)) / np.sqrt(POWERS_W / 3)).reshape(4000, -1)
    np.testing.assert_allclose(entries.conj().T @ entries / 4000, np.eye(24), atol=0.06)


def test_one_cluster_decays_exponentially():
    profile = (abs(draw(SalehValenzuela(clusters=1, ray_decay_taps=3))[..., 1]) ** 2).mean((0, 2))
    np.testing.assert_allclose(profile / profile[0], np.exp(-np.arange(6) / 3), rtol=0.08)


def test_later_clusters_are_weaker_by_the_cluster_decay():
    channel = SalehValenzuela(taps=2, clusters=2, cluster_decay_taps=1, ray_decay_taps=1e-3)
    late = (abs(draw(channel)[:, 1, :, 1]) ** 2).mean() / POWERS_W[1]
    # Half of the drops have one cluster on each tap.
    assert late == pytest.approx(0.5 / (1 + np.e), rel=0.08)


def test_without_spread_the_taps_point_at_the_user():
    taps = draw(SalehValenzuela(azimuth_spread_deg=0, elevation_spread_deg=0), drops=3)
    # At 30°, half a wavelength between columns is a quarter turn.
    expected = np.array([[1, 1, 1, 1], [1, 1j, 1, 1j]]).T
    np.testing.assert_allclose(taps / taps[:, :, :1], np.tile(expected, (3, 6, 1, 1)), atol=1e-5)


def test_elevation_turns_the_phase_between_rows():
    response = steering(Scenario(antennas=6), np.array(0.0), np.radians(np.array(30.0)))
    np.testing.assert_allclose(response, [1, 1, 1, 1j, 1j, 1j], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (Rayleigh, "taps", 0),
        (SalehValenzuela, "clusters", 1.5),
        (SalehValenzuela, "ray_decay_taps", 0),
        (SalehValenzuela, "azimuth_spread_deg", -1),
    ],
)
def test_an_impossible_value_gets_an_error_that_names_it(model, name, value):
    with pytest.raises(ValueError, match=f"channel.{name} is {value}"):
        model(**{name: value})
