import numpy as np
import pytest

from unfolded_admm.evaluation.controls import geometry_controls
from unfolded_admm.evaluation.statistics import Ratio
from unfolded_admm.simulation.geometry import draw_geometry
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.uplink import Simulator

SCENARIO = Scenario(users=2)


def toy_nmse(drops, importance, rng):
    """The error, energy and weight of a receiver with 1% distortion, in the paper's geometry."""
    geometry = draw_geometry(SCENARIO, drops, importance, rng)
    snr = geometry.received_power_w.sum((1, 2)) / SCENARIO.noise_power_w
    energy = snr * rng.gamma(8, 1 / 8, drops)
    return energy / (1 + energy) + 0.01 * energy, energy, geometry.weight


def test_controls_narrow_the_interval_and_it_still_covers_the_truth():
    rng = np.random.default_rng(0)
    truth = Ratio().add(*toy_nmse(400_000, 0.8, rng)).interval().value
    covered, narrowing = 0, []
    for _ in range(100):
        error, energy, weight = toy_nmse(100, 0.6, rng)
        controls = geometry_controls(Simulator(SCENARIO), weight, rng)
        plain = Ratio().add(error, energy, weight).interval().in_db()
        controlled = Ratio().add(error, energy, weight, controls).interval()
        covered += controlled.low < truth < controlled.high
        _, low, high = controlled.in_db()
        narrowing.append((high - low) / (plain.high - plain.low))
    assert covered >= 88
    assert np.median(narrowing) < 0.6


def test_plain_sampling_is_left_as_it_is():
    rng = np.random.default_rng(1)
    error, energy, weight = toy_nmse(100, 0.0, rng)
    controls = geometry_controls(Simulator(SCENARIO, importance=0.0), weight, rng)
    nmse = Ratio().add(error, energy, weight, controls).interval().value
    assert nmse == pytest.approx(error.sum() / energy.sum(), rel=1e-12)
