import pytest
import torch

from tests.estimators.cases import assert_near, draw, rebuilt
from tests.estimators.dense_ep import dense_ep
from unfolded_admm.estimators import ExpectationPropagation
from unfolded_admm.estimators.blocks import cells, linear
from unfolded_admm.phy.constellations import constellation_named

LINKS = [
    {"adc_bits": 1},
    {"adc_bits": 2, "constellation": "16qam", "antennas": 6, "users": 3},
    {"adc_bits": 3, "constellation": "8psk", "antennas": 2, "users": 2},
    {"adc_bits": 2, "constellation": "bpsk", "antennas": 1, "users": 1},
]


def compare(fields, tolerance):
    o = rebuilt(draw(1, seed=3, snr_shift_db=-5.0, **fields).observe()[0, 0, 0], double=True)
    unit = o.adc_levels[-1]
    o = rebuilt(
        o,
        samples=o.samples / unit,
        taps=o.taps / unit,
        adc_levels=o.adc_levels / unit,
        noise_power=o.noise_power / unit**2,
    )
    points = constellation_named(o.constellation).tensor(o.samples)
    known = o.samples, o.taps, o.data_subcarriers, o.pilots, o.noise_power, o.adc_levels, points
    expected = dense_ep(*(value.numpy() for value in known), 8, (0.4, 0.3))
    estimate = ExpectationPropagation(8, 0.4, 0.3)(o)
    actual = estimate.symbols, estimate.signal, *estimate.evidence
    for ours, dense in zip(actual, expected, strict=True):
        assert_near(ours, torch.as_tensor(dense), tolerance)


@pytest.mark.parametrize("fields", LINKS)
def test_without_its_numerical_guards_the_layer_is_dense_ep(fields, monkeypatch):
    monkeypatch.setattr(linear, "LOADING", 0.0)
    monkeypatch.setattr(linear, "_limited", lambda residual, variance: residual)
    monkeypatch.setattr(cells, "NARROW", 1e-3)
    monkeypatch.setattr(cells, "TAIL", 20.0)
    compare(fields, 1e-6)


@pytest.mark.parametrize("fields", LINKS)
def test_with_them_it_stays_close(fields):
    compare(fields, 0.02)
