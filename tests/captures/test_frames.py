from pathlib import Path

import numpy as np
import pytest

from examples import over_the_air
from unfolded_admm.captures.frames import read_description

EXAMPLE = Path(__file__).parents[2] / "examples" / "ieee80211a_grid.yaml"
VERSION_1 = Path(__file__).parent / "fixtures" / "frame_v1.yaml"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "frame.yaml").write_bytes(text.encode(encoding))
    return read_description(tmp_path / "frame.yaml")


def test_the_example_is_the_tutorials_frame():
    frame = read_description(EXAMPLE)
    np.testing.assert_array_equal(frame["pilots"], over_the_air.PILOTS)
    np.testing.assert_array_equal(frame["data"], over_the_air.DATA)
    np.testing.assert_array_equal(frame["starts"], over_the_air.STARTS)


def test_version_1_with_every_key():
    frame, pilots, data = (
        read_description(VERSION_1),
        np.zeros((4, 8, 2), complex),
        np.zeros((4, 8, 2)),
    )
    pilots[0, [0, 2, 4, 6], 0], pilots[1:, 7] = [1, 1j, -1, 0.5 - 0.5j], [[1], [-1], [1]]
    data[1:, 1:4, 0] = data[1:, 5:7, 1] = 1
    expected = {
        "pilots": pilots,
        "data": data,
        "prefix": 2,
        "starts": [0, 18, 28, 46],
        "constellation": ["16qam", [1j, -1j]],
        "delays": [0, 1.5],
        "adc_levels": [-1, 1],
        "adc_thresholds": [0.1],
        "noise_power": [0.01, 0.02],
    }
    np.testing.assert_equal(frame, expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("old", "new"),
    [("\n", "\r\n"), ("1 -1", "1, −1"), ("count: 46", "count: 046"), ("none", "null")],
)
def test_a_file_as_people_save_it_reads_the_same(tmp_path, encoding, old, new):
    text = EXAMPLE.read_text().replace(old, new)
    np.testing.assert_equal(read(tmp_path, text, encoding), read_description(EXAMPLE))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version: 1", "format_version: 4\nnew_key: 1", "Upgrade the package"),
        ("users: 2", "user: 2", "the key 'user'. Choose from"),
        ("users: 2", "", "lacks users"),
        ("users: 2", "users: 2\nusers: 3", "users stands twice"),
        ("users: 2", "users: 3", "as a list of 3"),
        ("prefix: 16", "prefix: 0.25", "prefix is '0.25'. Give a whole number"),
        ("values: 1 1 -1 1", "values: 1 1 -1 0,7", "one number or two"),
        ("users: 2", "users: 2\nnoise_power: 0,002", "one number or two"),
        ("users: 2", "users: 2\nadc_levels: -0,5 0,5", "one number or two"),
        ("users: 2", "users: 2\nnoise_power: [0,002]", "one number or two"),
        ("users: 2", "users: 2\nadc_levels: [-1,5, 1,5]", "one number or two"),
        ("users: 2", "users: 2\nnoise_power: 1,5E-3", "one number or two"),
        ("values: 1 1 -1 1", "values: 1 1 -1 1 1", "5 values for 4 bins"),
        ("values: 1 1 -1 1", "values: 1 1 -1 nan", "Give numbers"),
        ("7 21 -21 -7", "7 21 -21 64", "'64'. Give bins from -32 to 63"),
        ("7 21 -21 -7", "7 21 -21 43", "a bin twice"),
        ("data: -26..-1", "data: -26:-1", "ranges such as -26..-1"),
        ("pilots: tracking", "pilots: track", "names 'track'. Choose from training, tracking"),
        ("count: 46", "count: 999999999", "over the limit"),
        ("  tracking:", "\ttracking:", "indent with spaces"),
        ("# A frame", "# Ä frame", "Save it as UTF-8"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, EXAMPLE.read_text().replace(old, new), "latin1")


def test_version_2_with_its_new_keys(tmp_path):
    text = VERSION_1.with_name("frame_v2.yaml").read_text()
    frame = read(tmp_path, text)
    assert (frame["frequency_offset"], frame["dft_spread"]) == (-1.5, [True, False])
    # The carrier makes 5¼ turns in the ten samples of a symbol.
    np.testing.assert_allclose(frame["rotations"], [1, -1j, -1], atol=1e-9)
    listed = read(tmp_path, text.replace("carrier_hz: 2.1e6", "rotations: 1 -1j -1"))
    np.testing.assert_allclose(listed["rotations"], frame["rotations"], atol=1e-9)
    with pytest.raises(ValueError, match="together with sample_rate_hz"):
        read(tmp_path, text.replace("sample_rate_hz: 4e6", ""))


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("constellation: 16 QAM", "16 QAM"),
        ("constellation: [1+1j, -1-1j, 0.5]", [1 + 1j, -1 - 1j, 0.5]),
        ("constellation: [8-PSK, [1, -1]]", ["8-PSK", [1, -1]]),
        ("adc_levels: -3,-1,1,3", [-3, -1, 1, 3]),
        ("delays: [0,16]", [0, 16]),
    ],
)
def test_values_are_read_as_python_takes_them(tmp_path, line, value):
    text = EXAMPLE.read_text().replace("constellation:", "# constellation:")
    np.testing.assert_equal(read(tmp_path, f"{text}\n{line}\n")[line.split(":")[0]], value)
