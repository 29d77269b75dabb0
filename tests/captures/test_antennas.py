"""The consistency check names a faulty receiver chain, in observations and in slots."""

import numpy as np
import pytest

import unfolded_admm as ua
from tests.estimators.bursts import Burst
from tests.estimators.test_guard import observed


def findings(as_slot, **fields):
    burst = Burst(**fields)
    return ua.check_consistency(ua.Slot(**burst.arguments) if as_slot else observed(burst)[0])


def at(antenna, change):
    return lambda y: np.where(np.arange(y.shape[-1]) == antenna, change(y), y)


def noise(y):
    return 0.1 * np.random.default_rng(0).normal(size=(*y.shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("as_slot", [False, True])
@pytest.mark.parametrize("adc_bits", [1, 3])
@pytest.mark.parametrize("antennas", [3, 8])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda y: y + 0.3, "DC offset at antenna 1 (counted"),
        (noise, "not heard at antenna 1 (counted"),
        (lambda y: 0 * y, "not heard at antenna 1 (counted"),
        (lambda y: np.roll(y, 20, 1), "antenna 1 (counted from 0) are out of step"),
    ],
)
def test_the_antenna_and_the_cause_are_named(as_slot, adc_bits, antennas, change, words):
    (finding,) = findings(as_slot, adc_bits=adc_bits, antennas=antennas, front_end=at(1, change))
    assert words in finding


@pytest.mark.parametrize(("lag", "words"), [(3, "3 later"), (-1, "1 earlier")])
def test_an_observation_gives_the_lag(lag, words):
    (finding,) = findings(False, front_end=at(2, lambda y: np.roll(y, lag, 1)))
    assert words in finding


@pytest.mark.parametrize("seed", range(12))
def test_a_sound_slot_has_no_finding(seed):
    fields = {"adc_bits": seed % 3 + 1, "snr_db": 3 * seed - 5, "offset": 0.02 * seed}
    assert findings(True, seed=seed, pattern=["turns", "symbol"][seed % 2], **fields) == []
