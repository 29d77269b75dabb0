"""Files as people really save them give the same result as a clean one."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import unfolded_admm as ua
from unfolded_admm.captures.reading import read_capture

FIXTURES = Path(__file__).parent / "fixtures"


def mask(capture):
    return np.isin(np.arange(32), capture["data_subcarriers"])


def midpoints(capture):
    return capture["adc_levels"][:-1] + 0.35


FORMS = {
    "clean": lambda c: {},
    "scalars as 1 x 1": lambda c: {"noise_power": [[0.01]], "channel_error": [[0.0]]},
    "rows": lambda c: {
        "data_subcarriers": c["data_subcarriers"][None],
        "adc_levels": c["adc_levels"][None],
        "adc_thresholds": midpoints(c)[None],
        "noise_power": np.full((1, 5), 0.01),
    },
    "columns": lambda c: {
        "data_subcarriers": c["data_subcarriers"][:, None],
        "adc_levels": c["adc_levels"][:, None],
        "adc_thresholds": midpoints(c)[:, None],
        "noise_power": np.full((5, 1), 0.01),
    },
    "indices as doubles": lambda c: {"data_subcarriers": c["data_subcarriers"] * 1.0},
    "indices as uint16": lambda c: {"data_subcarriers": c["data_subcarriers"].astype(np.uint16)},
    "single precision": lambda c: {n: c[n].astype(np.complex64) for n in ("samples", "taps")},
    "complex pilots": lambda c: {"pilots": c["pilots"] + 0j},
    "integer pilots": lambda c: {"pilots": c["pilots"].astype(np.int8)},
    "extra variables": lambda c: {"ans": 3.0, "note": "lab 2", "H": np.ones((7, 7))},
    "an empty optional variable": lambda c: {"adc_thresholds": np.zeros((0, 0))},
    "letter case": lambda c: dict.fromkeys(c) | {name.title(): c[name] for name in c},
    "an extra that differs in case": lambda c: {"Taps": 4.0},
    "mask": lambda c: {"data_subcarriers": mask(c)},
    "mask of doubles": lambda c: {"data_subcarriers": mask(c)[:, None] * 1.0},
    "negative bins": lambda c: {"data_subcarriers": np.r_[0:7, -6:0]},
    "response": lambda c: {"taps": None, "response": np.fft.fft(c["taps"], 32, axis=-3)},
    "rounded samples": lambda c: {"samples": c["samples"] + 0.004 * (1 - 1j)},
    "no adc_levels": lambda c: {"adc_levels": None},
    "no constellation": lambda c: {"constellation": None},
    "version 1": lambda c: {"format_version": 1},
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_result(form, kind, make, estimate):
    clean = make()
    assert_allclose(estimate(clean | FORMS[form](clean), kind), estimate(clean), atol=1e-5)


@pytest.mark.parametrize("kind", ["6", "7", "7.3"])
def test_variables_may_be_inside_one_struct_among_extras(kind, make, estimate):
    clean = make()
    variables = {"settings": {"gain": 2.0}, "Rx": {"nested": {"taps": 1.0}, **clean}, "n": 3.0}
    assert_allclose(estimate(variables, kind), estimate(clean))


def test_a_numpy_record_is_a_struct(make, estimate):
    clean = {name: np.asarray(value) for name, value in make().items()}
    record = np.array(tuple(clean.values()), [(n, v.dtype, v.shape) for n, v in clean.items()])
    assert_allclose(estimate({"rx": record}, "npz"), estimate(make()))


@pytest.mark.parametrize(
    ("written", "meant"),
    [("16QAM", "16qam"), ("16-QAM", "16qam"), ("qam16", "16qam"), ("4QAM", "qpsk")],
)
def test_constellation_spellings(written, meant, kind, make, save):
    assert read_capture(save(make() | {"constellation": written}, kind)).constellation == meant


@pytest.mark.parametrize("batch", [(), (5,), (2, 5)])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("antennas", "users"), [(3, 1), (1, 2), (1, 1)])
def test_trailing_axes_of_size_one_may_be_dropped(
    batch, shared, antennas, users, kind, make, estimate
):
    clean = make(batch, shared, antennas, users)
    dropped = dict(clean)
    for name in "samples", "taps", "pilots":
        while dropped[name].shape[-1] == 1:
            dropped[name] = dropped[name][..., 0]
    # One symbol as a MATLAB row comes back with a batch axis of size 1.
    assert_allclose(estimate(dropped, kind).squeeze(), estimate(clean))


@pytest.mark.parametrize("turn", [np.transpose, np.ravel, np.asarray])
def test_one_pilot_vector_serves_all_users(turn, kind, make, estimate):
    clean = make()
    clean["pilots"] = clean["pilots"][:, :1]
    assert_allclose(estimate(clean | {"pilots": turn(clean["pilots"])}, kind), estimate(clean))


def test_values_for_each_drop_reach_their_drop(kind, make, estimate):
    clean = make((3, 3), bits=1)
    gain = np.array([1.0, 2.0, 5.0])[:, None]
    clean |= {"samples": clean["samples"] * gain[..., None, None], "noise_power": 0.01 * gain}
    clean |= {
        "adc_levels": clean["adc_levels"] * gain[..., None],
        "adc_thresholds": 0 * gain[..., None],
    }
    assert_allclose(estimate(clean, kind), estimate(clean))


def test_the_output_keeps_the_order_of_unsorted_subcarriers(kind, make, estimate):
    clean, order = make(), np.random.default_rng(1).permutation(13)
    shuffled = clean | {"data_subcarriers": clean["data_subcarriers"][order]}
    assert_allclose(estimate(shuffled, kind), estimate(clean)[:, order])


@pytest.mark.parametrize("with_levels", [True, False])
def test_a_capture_in_adc_counts_gives_the_result_in_counts(with_levels, kind, make, estimate):
    clean = make()
    counts = clean | {"samples": (clean["samples"] / 0.35).round(), "taps": clean["taps"] / 0.35}
    counts |= {"noise_power": 0.01 / 0.35**2, "adc_levels": [-3, -1, 1, 3] if with_levels else None}
    assert_allclose(estimate(counts, kind) * [0.35, 0.35, 0.35, 1, 1], estimate(clean))


@pytest.mark.parametrize(("lowest", "step"), [(0, 1), (1, 1), (-2, 1), (-3, 2)])
def test_samples_may_be_codes_that_count_the_levels(lowest, step, make, estimate):
    clean = make()
    codes = ((clean["samples"] + 1.05 * (1 + 1j)) / 0.7).round() * step + lowest * (1 + 1j)
    with pytest.warns(UserWarning, match="read as codes"):
        assert_allclose(estimate(clean | {"samples": codes}, "7"), estimate(clean))


def test_complex_int16_counts_in_version_7_3(make, save):
    counts = (make()["samples"] / 0.35).round()
    path = save(make() | {"samples": None, "adc_levels": None}, "7.3")
    with h5py.File(path, "r+") as file:
        file["samples"] = np.rec.fromarrays(
            [counts.real.T, counts.imag.T], "i2,i2", names="real,imag"
        ).astype([("real", "i2"), ("imag", "i2")])
    assert_allclose(read_capture(path).observation().samples, counts)


def test_samples_printed_to_three_digits_return_to_their_levels(kind, make, estimate):
    clean = make()
    clean |= {name: clean[name] * np.pi for name in ("samples", "taps", "adc_levels")}
    assert_allclose(estimate(clean | {"samples": clean["samples"].round(2)}, kind), estimate(clean))


def test_levels_are_inferred_for_each_gain_setting_not_pooled(make, save):
    capture = make((2,), bits=1) | {"adc_levels": None}
    capture["samples"][1] *= 3  # pooled, these would pass for a uniform 2-bit ADC
    levels = read_capture(save(capture, "npz")).arrays["adc_levels"]
    assert_allclose(levels, [[-0.35, 0.35], [-1.05, 1.05]])


def test_levels_are_pooled_where_a_symbol_shows_only_some(make, save):
    capture = make() | {"adc_levels": None}
    capture["samples"][0] = make(bits=1)["samples"][0]
    assert_allclose(read_capture(save(capture, "npz")).arrays["adc_levels"], [make()["adc_levels"]])


@pytest.mark.parametrize("name", ["octave_struct_v7.mat", "octave_loose_v6.mat"])
def test_octaves_misdeclared_character_matrices_are_passed_over(name):
    """version1_v5.mat as Octave saves it, after the extras ['ab'; 'cd'] and {['a'; 'b'; 'c']}."""
    expected = read_capture(FIXTURES / "version1_v5.mat").arrays
    for variable, values in read_capture(FIXTURES / name).arrays.items():
        assert_allclose(values, expected[variable])


@pytest.mark.parametrize("name", ["version1.npz", "version1_v5.mat", "version1_v73.mat"])
def test_captures_of_version_1_stay_readable(name):
    capture = read_capture(FIXTURES / name)
    with np.load(FIXTURES / "version1.npz") as stored:
        spectrum = np.fft.fft(stored["samples"], axis=-2, norm="ortho")
        expected = spectrum[:, stored["data_subcarriers"]]
        assert_allclose(capture.observation().taps, stored["taps"])
    assert_allclose(ua.load("benchmark")(capture.observation()).signal, expected, atol=1e-10)
