"""Other devices, as far as they can be checked without one."""

import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw
from unfolded_admm.estimators.registry import NAMES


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
