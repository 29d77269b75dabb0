"""A packet decodes on the same link in any form, and on no other."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

from unfolded_admm import Estimate
from unfolded_admm.fronthaul import PacketError, codec, fingerprint, profile, transform
from unfolded_admm.fronthaul.packet import crc8

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def sent(any_codec, observe, perfect, normal):
    taps = normal(2, 3, 3) * [1, 0.1, 1e-3]
    observation = observe(taps, 8)
    return any_codec.encode(perfect(observation), observation), taps, observation.link


def test_the_crc_has_the_catalogued_value():
    # CRC-8/SMBUS starts from 0 and gives 0xF4; starting from 0xFF inverts the first byte.
    assert crc8(bytes([ord("1") ^ 0xFF]) + b"23456789") == 0xF4


def test_every_truncation_is_caught(any_codec, sent):
    packet, _, link = sent
    for wrong in *(packet[:length] for length in range(len(packet))), packet + b"\0":
        with pytest.raises(PacketError, match=r"truncated|bytes, not"):
            any_codec.decode(wrong, link)


def test_every_flipped_bit_is_caught(any_codec, sent):
    packet, _, link = sent
    for bit in range(8 * len(packet)):
        with pytest.raises(PacketError, match="corrupted"):
            any_codec.decode((int.from_bytes(packet) ^ 1 << bit).to_bytes(len(packet)), link)


def test_damage_that_passes_the_crc_is_caught_by_the_checksum(any_codec, sent, rng):
    packet, _, link = sent
    for position in 1, 2, 3, *range(8, len(packet), 3):
        damaged = bytearray(packet)
        damaged[position] ^= rng.integers(1, 256)
        damaged[7] = crc8(damaged[:7] + damaged[8:])
        with pytest.raises(PacketError, match="corrupted"):
            any_codec.decode(damaged, link)


def test_a_newer_version_says_so(any_codec, sent):
    packet, _, link = sent
    with pytest.raises(PacketError, match="version 4, newer"):
        any_codec.decode(bytes([packet[0] + 48]) + packet[1:], link)


def test_another_link_is_caught(any_codec, sent, observe, normal):
    packet, taps, _ = sent
    for other in (
        observe(normal(2, 3, 3), 8),
        observe(taps * (1 + 0.01 * normal(2, 3, 3)), 8),
        observe(taps * [1, 1, -1], 8),  # only the weakest user differs
        observe(taps * 1j, 8),
        observe(taps * 1.01, 8),
        observe(taps.conj(), 8),
        observe(taps[:, ::-1], 8),
        observe(taps[..., :2], 8),
        observe(taps, 8, unit=2.0),
        observe(taps, 8, noise_power=0.02),
        observe(taps, 8, channel_error=0.01),
        observe(taps, 8, constellation="16qam"),
        observe(taps, 8, adc_levels=[-1, -0.3, 0.3, 1]),
        observe(taps, 8, data_subcarriers=np.arange(1, 16, 2)),
        observe(taps, 9),
    ):
        with pytest.raises(PacketError, match="link"):
            any_codec.decode(packet, other.link)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (codec("lloyd_max", 2), "made by the codec 'transform'"),
        (codec("transform", 3), "other bits"),
        (codec("transform", 1.95), "codec setting"),  # as many bytes
        (codec("transform", 2, aim="detection"), "codec setting"),
    ],
)
def test_other_settings_are_caught(other, message, observe, perfect, normal):
    observation = observe(normal(2, 4, 5))
    packet = codec("transform", 2).encode(perfect(observation), observation)
    with pytest.raises(PacketError, match=message):
        other.decode(packet, observation.link)


def assert_decodes_in_any_form(chosen, taps, observe, perfect, subcarriers=16):
    forms = [
        observe(taps, subcarriers, dtype, unit=3e-7, as_response=as_response)
        for dtype in (np.complex128, np.complex64)
        for as_response in (False, True)
    ]
    estimate = perfect(forms[0])
    for sender in forms[0], forms[3]:
        packet, expected = chosen.encode(estimate, sender), chosen(estimate, sender)
        for receiver in forms:
            decoded = chosen.decode(packet, receiver.link)
            assert decoded.dtype == receiver.samples.dtype
            assert (decoded - expected).norm() <= 1e-3 * expected.norm()


def test_precision_does_not_matter(any_codec, observe, perfect, normal, rng):
    for _ in range(8):
        taps = normal(3, 4, 8) * 10 ** rng.uniform(-3, 1, 8)
        assert_decodes_in_any_form(any_codec, taps, observe, perfect)


@pytest.mark.parametrize("bits", [0.3, 1.5, 4, 8])
@pytest.mark.parametrize("symbols", [False, True])
def test_repeated_eigenvalues_and_ties_do_not_matter(bits, symbols, observe, perfect, normal):
    for flat in (
        np.eye(4),
        np.linalg.qr(normal(4, 4))[0],
        np.fft.fft(np.eye(8))[:4],
        np.ones((4, 3)),
        normal(8, 1) @ normal(1, 2),
        np.diag([1.0, 1, 0, 0]),
        np.zeros((3, 2)),
    ):
        chosen = codec("transform", bits, symbols=symbols)
        assert_decodes_in_any_form(chosen, flat[None], observe, perfect)


def test_a_channel_on_the_edge_between_two_allocations_decodes(observe, normal, monkeypatch):
    chosen, start, end = codec("transform", 1), normal(2, 2, 3), normal(2, 2, 3)
    estimate = Estimate(torch.from_numpy(normal(16, 2)))

    def link(at):
        return observe(start + at * (end - start)).link

    def refused(sender, receiver):
        try:
            chosen.decode(chosen.encode(estimate, link(sender)), link(receiver))
        except PacketError:
            return True
        return False

    def allocation(at):
        with mock.patch.object(transform, "quantise", wraps=transform.quantise) as quantise:
            chosen(estimate, link(at))
        return quantise.call_args.args[1]

    # Hold the variance profile still, and close in on a change of the first variant's allocation.
    monkeypatch.setattr(profile, "fit_profile", lambda *_: torch.tensor([31 * 512 + 256]))
    with mock.patch.object(transform, "VARIANTS", 1):
        low, high, first = 0.0, 1.0, allocation(0.0)
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if torch.equal(allocation(middle), first) else (low, middle)
        assert refused(low, high)
    assert not refused(low, high)
    assert not refused(high, low)


def test_a_fingerprint_has_no_rounding_boundary():
    for value in np.arange(-2, 2, 1 / 64):
        grids = fingerprint.choose_grids([value])
        cells = [fingerprint.cells([value + shift], grids) for shift in (-0.24, 0, 0.24, 1)]
        assert cells[0] == cells[1] == cells[2] != cells[3]


def test_stored_packets_of_version_1_still_decode(any_codec, observe, request):
    name = request.node.callspec.id
    with np.load(FIXTURES / "packets_v1.npz") as stored:
        decoded = any_codec.decode(stored[name].tobytes(), observe(stored["taps"], 14).link)
        np.testing.assert_allclose(decoded, stored[f"{name}_decoded"], atol=1e-6)
