"""A slot's packet holds the channel too, and decodes with the frame alone."""

from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.estimators.bursts import Burst, distance_db
from tests.estimators.cases import draw
from tests.test_extending import Signs
from unfolded_admm.fronthaul import PacketError

CODECS = {
    "lloyd_max": ua.codec("lloyd_max", 3),
    "fitted": ua.codec("lloyd_max", 3, fitted=True),
    "bfp": ua.codec("bfp", 4),
    "truncated": ua.codec("bfp", 6, truncate=True),
    "transform": ua.codec("transform", 1.5),
    "detection": ua.codec("transform", 2, aim="detection"),
}
FIXTURE = Path(__file__).parent / "fixtures" / "packets_v2.npz"


@pytest.fixture(scope="module")
def heard():
    burst = Burst(offset=0.13, adc_bits=3)
    slot = ua.Slot(**burst.arguments)
    return burst, slot, ua.load("unfolded")(slot)


def errors(reports, burst):
    return ((ua.detect(reports).numpy() > 0) != burst.bits)[burst.data].mean()


@pytest.mark.parametrize("name", CODECS)
def test_the_packet_carries_the_channel_and_the_bits(heard, name):
    (burst, slot, estimate), codec = heard, CODECS[name]
    packet = codec.encode(estimate, slot)
    assert len(packet) == codec.packet_bytes(slot)
    if codec.name != "bfp":
        assert len(packet) <= np.ceil(2 * 4 * codec.bits * burst.data.sum() / 8) + 16
    report, used = codec.decode(packet, slot.frame), burst.data.any(0)
    assert torch.equal(report.signal, codec(estimate, slot).signal)
    assert distance_db(report.response.numpy()[used], burst.response[used]) < -18
    assert errors([report], burst) < 0.01


def test_the_variance_is_that_of_the_error(heard):
    (burst, slot, estimate), codec = heard, CODECS["lloyd_max"]
    for report in codec(estimate, slot), ua.fronthaul.report(estimate, slot):
        sent = burst.sent * np.exp(1j * report.phases.numpy())[:, None]
        error = report.signal.numpy() - np.einsum("mnk,smk->smn", report.response, sent)
        ratio = (abs(error) ** 2)[burst.data].mean() / report.variance.numpy()[burst.data].mean()
        assert 0.5 < ratio < 1.5


@pytest.mark.parametrize("estimator", ["benchmark", "classical"])
def test_an_estimator_without_evidence_crosses_too(heard, estimator):
    burst, slot, _ = heard
    assert errors([CODECS["detection"](ua.load(estimator)(slot), slot)], burst) < 0.02


def test_an_own_codec_carries_slots_with_no_more_code(heard):
    burst, slot, estimate = heard
    report = Signs().decode(Signs().encode(estimate, slot), slot.frame)
    assert errors([report], burst) < 0.2


def test_users_with_their_own_allocations_and_points():
    own = np.arange(64)[:, None] % 3 != [0, 1]
    burst = Burst(adc_bits=3, send=lambda x: x * own)
    data, points = burst.data[..., None] & own, np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    slot = ua.Slot(**burst.arguments | {"data": data, "constellation": ["qpsk", points / 2**0.5]})
    codec = CODECS["detection"]
    llr = ua.detect([codec.decode(codec.encode(ua.load("ep")(slot), slot), slot.frame)]).numpy()
    assert ((llr > 0) != burst.bits)[data].mean() < 0.01
    assert not llr[~data].any()


def test_damage_and_other_frames_are_caught(heard):
    (burst, slot, estimate), codec = heard, CODECS["detection"]
    packet = codec.encode(estimate, slot)
    for bit in [*range(120), *range(120, 8 * len(packet), 97)]:
        flipped = int.from_bytes(packet, "little") ^ 1 << bit
        with pytest.raises(PacketError, match=r"corrupted|truncated"):
            codec.decode(flipped.to_bytes(len(packet), "little"), slot.frame)
    for length in 0, 7, 9, 14, len(packet) - 1:
        with pytest.raises(PacketError, match="truncated"):
            codec.decode(packet[:length], slot.frame)
    for change in (
        {"delays": (0, 12)},
        {"constellation": "16qam"},
        {"pilots": Burst(1).arguments["pilots"]},
    ):
        with pytest.raises(PacketError, match="does not match this frame"):
            codec.decode(packet, ua.Slot(**burst.arguments | change).frame)
    with pytest.raises(PacketError, match=r"Decode it with slot\.frame"):
        codec.decode(packet, draw().observe()[0, 0, 0].link)


def test_too_few_bits_for_the_channel_say_so(heard):
    with pytest.raises(ValueError, match="no room for the channel"):
        ua.codec("transform", 0.02).encode(heard[2], heard[1])


@pytest.mark.parametrize("name", CODECS)
def test_stored_packets_of_version_2_still_decode(name):
    frame = ua.Slot(**Burst(symbols=5, antennas=2).arguments).frame
    with np.load(FIXTURE) as stored:
        report = CODECS[name].decode(stored[name].tobytes(), frame)
        for field in "signal", "response", "variance":
            np.testing.assert_allclose(getattr(report, field), stored[f"{name}_{field}"], atol=1e-5)


def test_truncated_mantissas_have_four_times_the_error_of_rounded_ones():
    observation = draw(20).observe()
    estimate = ua.load("lmmse")(observation)
    errors = [
        distance_db(ua.codec("bfp", 8, truncate=truncate)(estimate, observation), estimate.signal)
        for truncate in (True, False)
    ]
    assert errors[0] - errors[1] == pytest.approx(6, abs=1)
