import numpy as np
import pytest

from unfolded_admm.simulation.geometry import draw_geometry
from unfolded_admm.simulation.scenario import Scenario


def draw(scenario, importance, drops=40_000):
    return draw_geometry(scenario, drops, importance, np.random.default_rng(0))


def shadowing_db(geometry):
    distance = np.linalg.norm(geometry.offset_m, axis=-1)
    return 10 * np.log10(geometry.received_power_w / 0.1) + 49.9 + 31.9 * np.log10(distance)


def test_plain_drops_have_the_papers_gain_and_equal_weights():
    geometry = draw(Scenario(), 0, drops=5000)
    assert shadowing_db(geometry).mean() == pytest.approx(0, abs=0.15)
    assert shadowing_db(geometry).std() == pytest.approx(8.2, abs=0.1)
    assert (geometry.offset_m[..., 2] == -10).all()
    assert (geometry.weight == 1).all()


@pytest.mark.parametrize("importance", [0, 0.3, 20 / 31.9, 1])
def test_weighted_drops_have_the_known_moments_of_plain_ones(importance):
    geometry = draw(Scenario(aps=2, users=2, area_side_m=60), importance, drops=100_000)

    def mean(values):
        return np.average(values.mean((1, 2)), weights=geometry.weight)

    # Two uniform points in a unit square lie 0.5214 apart on average.
    ground = np.linalg.norm(geometry.offset_m[..., :2], axis=-1)
    assert mean(ground) == pytest.approx(0.5214 * 60, rel=0.02)
    assert mean(shadowing_db(geometry)) == pytest.approx(0, abs=0.35)
    assert mean(shadowing_db(geometry) ** 2) == pytest.approx(8.2**2, rel=0.04)


def test_importance_sampling_finds_the_heavy_tailed_mean_gain_of_the_paper():
    # An offset's parts each have a triangular density, and the shadowing is log-normal.
    x = np.arange(0.5, 500)
    density = 2 * (500 - x) / 500**2
    path_gain = 10**-4.99 * (x[:, None] ** 2 + x**2 + 100) ** (-3.19 / 2)
    exact = 0.1 * density @ path_gain @ density * np.exp((0.82 * np.log(10)) ** 2 / 2)
    geometry = draw(Scenario(), 0.6)
    found = np.average(geometry.received_power_w.mean((1, 2)), weights=geometry.weight)
    assert found / exact == pytest.approx(1, abs=0.06)


def test_all_access_points_hear_the_same_users():
    offset = draw(Scenario(aps=3), 0.6, drops=20).offset_m
    between_users = offset - offset[:, :, :1]
    np.testing.assert_allclose(between_users[:, 1:], between_users[:, :-1], atol=1e-9)
    assert abs(offset).max() <= 500
