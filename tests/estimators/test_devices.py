"""Other devices, as far as they can be checked without one."""

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw, rebuilt
from unfolded_admm.estimators.base import NAMES


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_on_a_device_whose_values_the_host_cannot_read(name):
    estimator = ua.load(name, compiled=True)
    estimator = estimator.truncated(2) if hasattr(estimator, "truncated") else estimator
    estimate = estimator(draw(channel_error_db=-20.0).observe().to("meta"))
    assert estimate.signal.is_meta
    assert estimate.signal.shape == (4, 1, 1, 16, 4)


class FromChannel(torch.nn.Module):
    def __init__(self, estimator, observation):
        super().__init__()
        self.estimator, self.observation = estimator, observation.map(lambda f, _: f.clone())

    def forward(self, taps):
        observation = self.observation.map(lambda field, _: field)
        observation.taps = taps
        return self.estimator(observation).signal


@pytest.mark.parametrize("name", ["lmmse", "classical", "unfolded"])
def test_it_exports_to_one_graph(name):
    estimator, observation = ua.load(name), draw(2, antennas=2, users=3).observe()
    estimator = estimator if name == "lmmse" else estimator.truncated(2)
    module = FromChannel(estimator, observation)
    exported = torch.export.export(module, (observation.taps,)).module()
    assert_near(exported(0.9 * observation.taps), module(0.9 * observation.taps), 1e-3)


@pytest.mark.parametrize("bins", [np.arange(16), np.arange(64) < 16])
def test_it_exports_with_the_samples_as_its_input(bins):
    first, second = (
        draw(2, pilot_subcarriers=0).observe(),
        draw(2, 1, pilot_subcarriers=0).observe(),
    )
    second = (
        second.samples
        * first.adc_levels[..., -1, None, None]
        / second.adc_levels[..., -1, None, None]
    )

    class Receiver(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = ua.load("unfolded", compiled=True).truncated(2)

        def forward(self, samples):
            return self.model(rebuilt(first, samples=samples, data_subcarriers=bins)).signal

    exported = torch.export.export(Receiver(), (first.samples.clone(),)).module()
    assert_near(exported(second), Receiver()(second), 1e-3)
