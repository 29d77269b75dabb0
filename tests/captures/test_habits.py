"""Captures as radios write them."""

import h5py
import numpy as np
import pytest

from tests.estimators.bursts import Burst
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.slots import SavedSlots
from unfolded_admm.storage.arrays import variable
from unfolded_admm.storage.arrays.reading import read_arrays


def as_codes(capture, wrap):
    """Two's complement in a word of `wrap` values, or offset binary for 0."""
    levels, y = capture["adc_levels"], capture["samples"]
    cells = abs(np.stack([y.real, y.imag], -1)[..., None] - levels).argmin(-1)
    return capture | {"samples": ((cells - len(levels) // 2) % wrap if wrap else cells) @ [1, 1j]}


@pytest.mark.filterwarnings("ignore:samples holds whole")
@pytest.mark.parametrize(
    ("bits", "wrap"), [(2, 0), (2, 4), (3, 0), (3, 8), (1, 256), (2, 256), (3, 65536)]
)
def test_twos_complement_and_offset_binary_are_told_apart(make, estimate, save, bits, wrap):
    capture = make(bits=bits)
    np.testing.assert_allclose(
        estimate(as_codes(capture, wrap), "npz"), estimate(capture), atol=1e-9
    )
    slot = Burst(adc_bits=bits).arguments
    read = SavedSlots.read(save(as_codes(slot, wrap), "npz"), CaptureOptions()).batch
    np.testing.assert_allclose(read.samples, slot["samples"], atol=1e-6)


def test_a_gain_control_on_each_antenna_does_not_pass_for_a_finer_adc(make, estimate):
    capture = make(batch=(), antennas=2)
    with pytest.raises(ValueError, match="each antenna shows levels of its own"):
        estimate(capture | {"samples": capture["samples"] * [1, 1.7], "adc_levels": None}, "npz")


def test_a_stream_and_a_response_on_the_used_bins_are_named(make, estimate, kind):
    capture = make(shared=True, pilots=False)
    response = np.fft.fft(capture.pop("taps"), 32, axis=0)
    stream = capture["samples"][:, np.r_[-4:32]].reshape(-1, 3)
    with pytest.raises(ValueError, match="seems to be a stream"):
        estimate(capture | {"samples": stream, "response": response}, kind)
    with pytest.raises(ValueError, match="used bins only"):
        estimate(capture | {"response": response[capture["data_subcarriers"]]}, kind)


def test_a_character_matrix_of_version_7_3_keeps_its_rows(save):
    rows, path = ["qpsk ", "16qam"], save({"samples": np.ones(2)}, "7.3")
    with h5py.File(path, "r+") as file:
        file["names"] = np.array([list(map(ord, row)) for row in rows], np.uint16).T
        file["names"].attrs["MATLAB_class"] = np.bytes_("char")
    assert read_arrays(path, ["names"]).values["names"].tolist() == rows


@pytest.mark.parametrize("kind", ["npz", "7.3"])
def test_complex_integers_count_as_the_floats_that_they_become(save, kind, monkeypatch):
    path = save({"samples": np.zeros((100, 10), [("real", "i2"), ("imag", "i2")])}, kind)
    assert read_arrays(path, ["samples"]).values["samples"].nbytes == 8000
    monkeypatch.setattr(variable, "MAX_BYTES", 7999)
    with pytest.raises(ValueError, match="over the limit"):
        read_arrays(path, ["samples"])
