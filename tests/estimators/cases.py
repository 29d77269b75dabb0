"""Small observations for the estimators' tests."""

import torch

import unfolded_admm as ua
from unfolded_admm import metrics
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator

SMALL = {"dft_size": 64, "data_subcarriers": 16, "pilot_subcarriers": 16}


def draw(drops=4, seed=0, **fields):
    return Simulator(Scenario(**SMALL | fields)).draw(drops, Stream.of("test", seed))


def rebuilt(observation, double=False, **changes):
    """A new Observation from the arguments of an old one."""
    names = "samples taps data_subcarriers pilots noise_power adc_levels channel_error"
    arguments = {name: getattr(observation, name) for name in [*names.split(), "constellation"]}
    if double:
        arguments["samples"] = arguments["samples"].to(torch.complex128)
    return ua.Observation(**arguments | changes)


def nmse_db(estimate, drops):
    return metrics.nmse_db(estimate, drops.signal, drops.weight)


def assert_near(actual, expected, tolerance):
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()
