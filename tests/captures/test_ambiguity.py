"""An ambiguous file stops with the flag that settles it, and that flag gives the clean result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from unfolded_admm.captures.reading import read_capture


def with_prefix(capture, rows):
    samples = capture["samples"]
    return capture | {"samples": np.concatenate([samples[..., -rows:, :], samples], -2)}


@pytest.mark.parametrize("kind", ["6", "7.3"])
@pytest.mark.parametrize("base", [0, 1])
def test_indices_in_a_mat_file_that_could_start_at_either_base(base, kind, make, estimate):
    clean = make() | {"data_subcarriers": np.r_[1:7, 26:30]}
    written = clean | {"data_subcarriers": clean["data_subcarriers"] + base}
    with pytest.raises(ValueError, match=r"zero-based or one-based.*--index-base 1"):
        estimate(written, kind)
    assert_allclose(estimate(written, kind, index_base=base), estimate(clean))


def test_indices_that_reach_the_dft_size_are_one_based(make, estimate):
    clean = make()
    written = clean | {"data_subcarriers": clean["data_subcarriers"] + 1}
    assert_allclose(estimate(written, "7"), estimate(clean))
    with pytest.raises(ValueError, match="--index-base 1"):
        estimate(written, "npz")
    with pytest.raises(ValueError, match="not one-based"):
        estimate(clean, "7", index_base=1)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("batch", [(5,), (2, 5), (3,)])
@pytest.mark.parametrize("users", [1, 2])
def test_batch_axes_last(batch, shared, users, kind, make, estimate):
    clean = make(batch, shared, users=users)
    clean["noise_power"] = np.linspace(0.01, 0.1, np.prod(batch)).reshape(batch)
    written = clean | {"samples": np.moveaxis(clean["samples"], (-2, -1), (0, 1))}
    written["taps"] = np.moveaxis(clean["taps"], (-3, -2, -1), (0, 1, 2))
    with pytest.raises(ValueError, match="--batch-axes last"):
        estimate(written, kind)
    assert_allclose(estimate(written, kind, batch_axes="last"), estimate(clean))


def test_shapes_that_fit_both_layouts(make, estimate):
    clean = make((32,), shared=True, antennas=32)
    with pytest.raises(ValueError, match="--batch-axes first or --batch-axes last"):
        estimate(clean, "7")
    assert_allclose(estimate(clean, "7", batch_axes="first"), estimate(clean))


def test_one_user_or_one_shared_channel(make, estimate):
    clean = make((5,), antennas=4, users=1)  # taps is 5 x 4 x 4 in MATLAB
    with pytest.raises(ValueError, match="--users 1 or --users 4"):
        estimate(clean, "7")
    assert_allclose(estimate(clean, "7", users=1), estimate(clean))


def test_one_antenna_or_one_symbol(make, estimate):
    clean = make((32,), antennas=1, users=1, pilots=False)
    clean["response"] = np.fft.fft(clean.pop("taps"), 32, axis=-3)  # 32 x 32, as is samples
    with pytest.raises(ValueError, match="--antennas 1 or --antennas 32"):
        estimate(clean, "7")
    assert_allclose(estimate(clean, "7", antennas=1), estimate(clean))


@pytest.mark.parametrize("rows", [3, 4, 8])
@pytest.mark.parametrize("witness", ["pilots", "response", "mask", "the samples alone"])
def test_a_cyclic_prefix_left_on(witness, rows, make, estimate):
    clean = make(pilots=witness == "pilots")
    if witness == "response":
        clean["response"] = np.fft.fft(clean.pop("taps"), 32, axis=-3)
    if witness == "mask":
        clean["data_subcarriers"] = np.isin(np.arange(32), clean["data_subcarriers"])
    with pytest.raises(ValueError, match=f"--cyclic-prefix {rows}"):
        estimate(with_prefix(clean, rows), "7")
    assert_allclose(estimate(with_prefix(clean, rows), "7", cyclic_prefix=rows), estimate(clean))


@pytest.mark.parametrize("size", [36, 37, 40])
def test_a_dft_size_just_above_a_power_of_two_is_no_prefix(size, make, save):
    capture = make(pilots=False, users=1, bits=3)
    spectrum = np.fft.fft(capture["taps"][..., 0], size, axis=-2)
    spectrum *= np.isin(np.arange(size), capture["data_subcarriers"])[:, None]
    parts = np.fft.ifft(spectrum, axis=-2, norm="ortho").copy(order="C").view(float)
    capture["samples"] = ((np.floor(parts / 0.7).clip(-4, 3) + 0.5) * 0.7).view(complex)
    assert read_capture(save(capture, "npz")).sizes[0] == size


@pytest.mark.parametrize("kind", ["7", "7.3"])
def test_two_structs(kind, make, estimate):
    variables = {"indoor": make(seed=1), "outdoor": make(seed=2)}
    with pytest.raises(ValueError, match=r"indoor, outdoor.*--struct indoor"):
        estimate(variables, kind)
    assert_allclose(estimate(variables, kind, struct="outdoor"), estimate(make(seed=2)))


def test_the_channel_given_twice(make, estimate):
    written = make() | {"response": np.ones((32, 3, 2))}
    with pytest.raises(ValueError, match="--ignore response"):
        estimate(written, "npz")
    assert_allclose(estimate(written, "npz", ignore=("response",)), estimate(make()))


def test_a_constellation_that_is_not_plain_text(make, estimate):
    written = make() | {"constellation": np.array(["qpsk"], object)}  # a cell
    with pytest.raises(ValueError, match=r"char\(x\)"):
        estimate(written, "7")
    assert_allclose(estimate(written, "7", constellation="QPSK"), estimate(make()))


def test_a_misspelt_or_misplaced_variable_is_pointed_out(make, estimate):
    clean = make()
    pilots = clean.pop("pilots")
    with pytest.warns(UserWarning, match="If it is pilots, rename it"):
        estimate(clean | {"pilot": pilots}, "npz")
    with pytest.warns(UserWarning, match="pilots is not read, as it is outside the struct"):
        estimate({"rx": clean, "pilots": pilots}, "7")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": None}, "no variable samples"),
        ({"noise_power": None, "taps": None}, "lacks noise_power and taps"),
        ({"noise_power": -95.0}, "in dB"),
        ({"noise_power": "low"}, "noise_power holds .* not numbers"),
        ({"noise_power": np.ones(4)}, r"noise_power .* does not fit samples \(5, 32, 3\)"),
        ({"taps": np.ones((5, 4, 7, 2))}, r"taps \(5, 4, 7, 2\) .* does not fit"),
        ({"pilots": np.ones((5, 2))}, r"pilots \(5, 2\) .* does not fit"),
        ({"pilots": np.ones((32, 2))}, "pilots is not zero on bin"),
        ({"samples": np.ones((5, 32, 3))}, "samples is real"),
        ({"samples": np.full((5, 32, 3), np.nan * 1j)}, "NaN"),
        ({"adc_levels": [-9.5, 9.5]}, "none of adc_levels"),
        ({"data_subcarriers": np.zeros((2, 3))}, "one vector"),
        ({"data_subcarriers": [0, 1.5]}, "not whole"),
        ({"data_subcarriers": [0, 40]}, "holds 40"),
        ({"clean_signal": np.ones((5, 32, 3))}, "--ignore clean_signal"),
        ({"constellation": "32apsk"}, "32apsk"),
        ({"constellation": 16}, "--constellation"),
        ({"format_version": 2}, "newer than .* Upgrade"),
        ({"taps": None, "Taps": 1.0, "TAPS": 2.0}, "could be taps"),
    ],
)
def test_a_wrong_capture_is_named(change, message, kind, make, estimate):
    with pytest.raises(ValueError, match=message):
        estimate(make() | change, kind)


@pytest.mark.parametrize("samples", ["analogue", "of a fine ADC"])
def test_levels_are_not_guessed_from_samples_that_do_not_show_them(samples, make, estimate):
    capture = make((1,), bits=8)
    scale = 1 if samples == "analogue" else 20
    values = np.random.default_rng(0).normal(size=(1, 32, 6)) * scale
    capture["samples"] = (values if scale == 1 else values.round() + 0.5).view(complex)
    with pytest.raises(ValueError, match="Save adc_levels"):
        estimate(capture | {"adc_levels": None}, "npz")
