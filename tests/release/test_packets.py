"""Three access points' packets of version 2, which commit 4007e8d wrote for one slot.

The fixtures must never be written again.
"""

import numpy as np
import pytest

import unfolded_admm as ua
from tests.release.stored import arguments, assert_close, field, stored

CODECS = {
    "lloyd_max": ("lloyd_max", 3, {}),
    "fitted": ("lloyd_max", 3, {"fitted": True}),
    "bfp": ("bfp", 4, {}),
    "truncated": ("bfp", 5, {"truncate": True}),
    "nmse": ("transform", 2.5, {"aim": "nmse"}),
    "detection": ("transform", 3, {"aim": "detection"}),
    "no_symbols": ("transform", 2.5, {"aim": "nmse", "symbols": False}),
}


def reports(key):
    name, bits, options = CODECS[key]
    codec, frame = (
        ua.codec(name, bits, **options),
        ua.Slot(**arguments("packets.npz", "slot")).frame,
    )
    packets = stored("packets.npz", f"{key}/sent")["packets"]
    return [codec.decode(packet.tobytes(), frame) for packet in packets]


@pytest.mark.parametrize("key", CODECS)
def test_a_packet_decodes_to_the_report_it_gave(key):
    report, expected = reports(key)[0], stored("packets.npz", f"{key}/report")
    for name, value in expected.items():
        assert_close(field(report, name), value, 1e-5, name)
    assert (report.modes is None) == ("modes.rows" not in expected)
    sent = arguments("packets.npz", "slot")
    np.testing.assert_array_equal(report.frame.data, sent["data"])
    np.testing.assert_allclose(report.frame.pilots, sent["pilots"])


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("key", CODECS)
def test_the_central_unit_decides_on_the_same_bits(key, compiled):
    first, second, third = reports(key)
    expected = stored("packets.npz", f"{key}/sent")
    for name, arrived in ("all", [first, second, third]), ("one_lost", [first, None, third]):
        llr = ua.detect(arrived, compiled=compiled)
        np.testing.assert_array_equal(llr > 0, expected[f"bits_{name}"], err_msg=name)
