"""The kernels, and other devices as far as they can be checked without one."""

import os
import subprocess
import sys

import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw, nmse_db
from unfolded_admm.estimators.registry import NAMES


@pytest.mark.parametrize("name", ["ep", "unfolded"])
def test_compiled_equals_eager_and_compiles_once(name):
    drops = draw(6, antennas=2, users=3)
    eager, tuned = ua.load(name), ua.load(name, compiled=True)
    expected, actual = (model(drops.observe()).signal for model in (eager, tuned))
    assert not torch.equal(actual, expected), "the kernel did not run"
    assert nmse_db(actual, drops) == pytest.approx(nmse_db(expected, drops), abs=0.01)
    with torch.compiler.set_stance("fail_on_recompile"):
        for count, symbols, bits in (1, 1, 3), (11, 1, 1), (1, 3, 2), (2, 2, 5):
            observation = draw(count, antennas=2, users=3, symbols=symbols).observe(bits)
            assert_near(tuned(observation).signal, eager(observation).signal, 1e-2)


def test_the_compiled_gradient_is_the_eager_one():
    drops, gradients = draw(adc_bits=2), []
    for compiled in False, True:
        model = ua.load("unfolded", compiled=compiled).truncated(3).requires_grad_()
        (model(drops.observe()).signal - drops.signal).abs().square().sum().log().backward()
        gradients.append(model.learned.biases.grad)
    assert not torch.equal(*gradients), "the kernel did not run"
    assert_near(*gradients, 1e-2)


def test_without_a_compiler_it_warns_once_and_runs_eagerly(tmp_path):
    script = """
import warnings, torch, unfolded_admm as ua
from tests.estimators.cases import draw
warnings.simplefilter("always")
o = draw().observe()
for name in "ep", "unfolded":
    assert torch.equal(ua.load(name, compiled=True)(o).signal, ua.load(name)(o).signal)
"""
    environment = os.environ | {"CXX": "no-such-compiler", "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    root = __file__.rpartition("tests")[0]
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=root, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("needs a working C++ compiler") == 1


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_on_a_device_whose_values_the_host_cannot_read(name):
    estimator = ua.load(name)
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
