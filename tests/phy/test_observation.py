import numpy as np
import pytest
import torch

from unfolded_admm.phy.observation import Observation

M, R, N, K = 16, 3, 2, 3
LEVELS = np.array([-3.0, -1.0, 1.0, 3.0])
BINS = [9, 2, 5]
rng = np.random.default_rng(0)
CELLS = rng.integers(4, size=(M, N, 2))
SAMPLES = LEVELS[CELLS] @ [1, 1j]
TAPS = rng.standard_normal((R, N, K, 2)) @ [1, 1j]
RESPONSE = np.fft.fft(TAPS, M, axis=0)
PILOTS = np.isin(np.arange(M), [0, 7])[:, None] * np.array([1, -1, 1j])


def observe(**changes):
    arguments = {
        "samples": SAMPLES,
        "taps": TAPS,
        "data_subcarriers": BINS,
        "pilots": PILOTS,
        "noise_power": 0.1,
        "adc_levels": LEVELS,
    }
    return Observation(**arguments | changes)


def spoilt(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("channel", [{}, {"taps": None, "response": RESPONSE}])
def test_taps_and_response_describe_the_same_link(channel):
    link = observe(**channel).link
    pilots = np.einsum("mnk,mk->mn", RESPONSE, PILOTS)
    power = ((abs(RESPONSE[BINS]) ** 2).sum((0, 2)) + (abs(pilots) ** 2).sum(0)) / M + 0.1
    np.testing.assert_allclose(link.data_response(), RESPONSE[BINS], atol=1e-12)
    np.testing.assert_allclose(link.pilot_spectrum(), pilots, atol=1e-12)
    np.testing.assert_allclose(link.user_power(), (abs(TAPS) ** 2).sum(0).mean(0))
    np.testing.assert_allclose(link.antenna_power(), power)


def test_the_link_holds_no_trace_of_the_samples():
    assert not {"samples", "cells", "_cells"} & set(dir(observe().link))


def test_rounded_samples_return_to_their_levels_and_cells():
    observation = observe(samples=(SAMPLES / 7).round(3), adc_levels=LEVELS / 7)
    np.testing.assert_array_equal(observation.cells, CELLS)
    np.testing.assert_array_equal(torch.view_as_real(observation.samples), LEVELS[CELLS] / 7)
    assert observation.adc_thresholds.tolist() == pytest.approx([-2 / 7, 0, 2 / 7])


@pytest.mark.parametrize(
    ("given", "bins"),
    [
        (np.array([9.0, 2.0]), [9, 2]),
        ([-1, 1], [15, 1]),
        (range(2, 5), [2, 3, 4]),
        (np.array([3, 4], dtype=">u2"), [3, 4]),
        (np.arange(3, 6)[::-1], [5, 4, 3]),
        (np.isin(np.arange(M), BINS), [2, 5, 9]),
    ],
)
def test_data_subcarriers_keep_their_order_in_any_form(given, bins):
    assert observe(data_subcarriers=given).data_subcarriers.tolist() == bins


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_everything_takes_the_precision_of_the_samples(dtype):
    observation = observe(samples=torch.from_numpy(SAMPLES).to(dtype))
    assert observation.taps.dtype == observation.pilots.dtype == dtype
    assert observation.noise_power.dtype == observation.adc_levels.dtype == dtype.to_real()


@pytest.mark.parametrize("index", [1, (1, 2), slice(1, None), (..., 0), (slice(None), None)])
def test_an_index_selects_along_the_broadcast_batch_axes(index):
    gains, noise = np.array([[1.0], [2.0]]), np.array([0.1, 0.2, 0.3])
    whole = observe(taps=gains[..., None, None, None] * TAPS, noise_power=noise)
    assert whole.batch_shape == (2, 3)
    gains, noise = (array[index] for array in np.broadcast_arrays(gains, noise))
    part = whole[index]
    assert part.batch_shape == noise.shape
    np.testing.assert_array_equal(part.noise_power, noise)
    np.testing.assert_array_equal(part.taps, np.multiply.outer(gains, TAPS))
    np.testing.assert_array_equal(part.cells, np.broadcast_to(CELLS, (*noise.shape, M, N, 2)))


def test_an_index_cannot_reach_past_the_batch_axes():
    with pytest.raises(IndexError, match="batch shape"):
        observe()[0]


BAD_INPUTS = {
    "either taps or response": {"taps": None},
    "Give the channel once": {"response": RESPONSE},
    r"samples has shape \(16,\) but needs \[..., M, N\]": {"samples": SAMPLES[:, 0]},
    r"taps has shape \(3, 2\)": {"taps": TAPS[..., 0]},
    "no empty axis": {"samples": np.zeros((0, M, N))},
    r"2 antennas but taps \(3, 3, 2\) has 3": {"taps": TAPS.swapaxes(1, 2)},
    "17 taps, more than the 16 rows": {"taps": np.ones((17, N, K))},
    r"cyclic prefix, pass samples\[..., 3:, :\]": {
        "samples": np.r_[SAMPLES[-3:], SAMPLES],
        "taps": None,
        "response": RESPONSE,
    },
    "16 rows but the response has 3 subcarriers": {"taps": None, "response": RESPONSE[BINS]},
    "16 rows but pilots has 2 subcarriers": {"pilots": PILOTS[:2]},
    "pilots has 2 columns but the channel has 3 users": {"pilots": PILOTS[:, :2]},
    r"do not broadcast: taps \(2,\), noise_power \(3,\)": {
        "taps": [TAPS, TAPS],
        "noise_power": [1, 2, 3],
    },
    r"samples holds \(nan.* at index \(4, 1\)": {"samples": spoilt(SAMPLES, (4, 1), np.nan)},
    r"taps holds \(inf.* at index \(1, 0, 2\)": {"taps": spoilt(TAPS, (1, 0, 2), np.inf)},
    r"pilots holds \(nan": {"pilots": spoilt(PILOTS, 0, np.nan)},
    "noise_power holds nan": {"noise_power": np.nan},
    "adc_levels holds nan": {"adc_levels": spoilt(LEVELS, 1, np.nan)},
    r"adc_levels .* ascending order, but has \[3, 1, -1, -3\]": {"adc_levels": LEVELS[::-1]},
    r"but has \[-3, 1, 1, 3\]": {"adc_levels": [-3, 1, 1, 3]},
    "two or more values": {"adc_levels": [1]},
    "adc_thresholds has 2 values for 4 levels": {"adc_thresholds": [-2, 2]},
    r"adc_thresholds \[-4, 0, 4\] do not ascend between": {"adc_thresholds": [-4, 0, 4]},
    "samples holds 1.5, which is none of adc_levels": {"samples": spoilt(SAMPLES, 3, 1.5 + 1j)},
    "adc_levels in the same units": {"adc_levels": 1e-6 * LEVELS},
    "pilots is not zero on bin 7": {"data_subcarriers": [2, 7]},
    "noise_power is -95 but cannot be negative. If it is in dB": {"noise_power": -95},
    "channel_error is -20 but cannot be negative": {"channel_error": -20},
    "noise_power is complex": {"noise_power": 1j},
    "noise_power is 'low', not numbers": {"noise_power": "low"},
    "noise_power is None, not numbers": {"noise_power": None},
    "constellation 'gmsk' is unknown": {"constellation": "gmsk"},
    "data_subcarriers holds 16.*zero-based": {"data_subcarriers": [1, 16]},
    "data_subcarriers names bin 15 more than once": {"data_subcarriers": [15, -1]},
    "data_subcarriers holds values that are not whole": {"data_subcarriers": [1.5]},
    "data_subcarriers is empty": {"data_subcarriers": []},
    r"data_subcarriers has shape \(4,\)": {"data_subcarriers": np.ones(4, bool)},
}


@pytest.mark.parametrize("message", BAD_INPUTS)
def test_a_bad_input_gets_an_error_that_names_it(message):
    with pytest.raises(ValueError, match=message):
        observe(**BAD_INPUTS[message])
