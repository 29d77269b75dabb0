import numpy as np
import pytest
from numpy.testing import assert_allclose

import unfolded_admm as ua
from unfolded_admm.captures import capture as capture_module
from unfolded_admm.captures.reading import read_capture
from unfolded_admm.commands.estimate import estimate_capture

SYMBOL = 32 * (3 + 2)  # M (N + K)


@pytest.mark.parametrize("seed", range(12))
def test_chunks_stay_in_their_budget_and_change_nothing(seed, make, save, estimate, monkeypatch):
    rng = np.random.default_rng(seed)
    batch, most = tuple(rng.integers(1, 6, rng.integers(4))), int(rng.integers(1, 9))
    variables = make(batch)
    variables["taps"] = variables["taps"][tuple(slice(rng.choice([1, 9])) for _ in batch)]
    monkeypatch.setattr(capture_module, "CHUNK_VALUES", most * SYMBOL)
    capture = read_capture(save(variables, "npz"))
    sizes = [capture.observation(chunk).batch_shape.numel() for chunk in capture.chunks()]
    assert max(sizes) <= most
    assert sum(sizes) == np.prod(batch)
    results, _ = estimate_capture(capture, ua.load("lmmse"))
    assert_allclose(np.concatenate(list(results.values()), -1), estimate(variables))


@pytest.mark.parametrize(("batch", "shared_axis"), [((3, 7), 1), ((7, 3), 0)])
def test_symbols_on_one_channel_share_a_chunk(batch, shared_axis, make, save, monkeypatch):
    variables = make(batch)
    variables["taps"] = variables["taps"].take([0], shared_axis)
    monkeypatch.setattr(capture_module, "CHUNK_VALUES", 10 * SYMBOL)
    capture = read_capture(save(variables, "npz"))
    observations = [capture.observation(chunk) for chunk in capture.chunks()]
    assert [o.taps.shape[:2] for o in observations] == [(1, 1)] * 3


def test_a_bad_value_in_the_last_chunk_is_found_on_reading(make, save, monkeypatch):
    variables = make()
    variables["samples"][4, 0, 0] = np.nan
    monkeypatch.setattr(capture_module, "CHUNK_VALUES", SYMBOL)
    with pytest.raises(ValueError, match=r"symbols \[4:5\], samples holds"):
        read_capture(save(variables, "npz"))


def test_too_many_levels_are_refused(make, estimate):
    with pytest.raises(ValueError, match="adc_levels has 70,000 values, over the limit"):
        estimate(make() | {"adc_levels": np.arange(70_000)}, "npz")


@pytest.mark.parametrize(
    ("rows", "antennas", "message"),
    [(70_000, 1, "DFT size is 70,000"), (32, 1100, "antennas is 1,100"), (512, 1000, "M x N")],
)
def test_sizes_past_the_limits_are_refused(rows, antennas, message, make, estimate):
    huge = {"samples": np.ones((rows, antennas), np.complex64), "taps": np.ones((1, antennas, 2))}
    with pytest.raises(ValueError, match=f"{message}.*limit"):
        estimate(make(pilots=False) | huge, "npz")
