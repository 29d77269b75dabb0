"""What every codec promises."""

import math

import numpy as np
import pytest
import torch

from unfolded_admm import Estimate, configuration
from unfolded_admm.fronthaul import codec


def test_decoding_gives_the_batched_values(any_codec, observe, perfect, normal):
    observation = observe(normal(2, 3, 3, 4, 5) * np.logspace(0, -1.5, 5))
    estimate = perfect(observation)
    batched = any_codec(estimate, observation)
    for index in np.ndindex(2, 3):
        single = Estimate(estimate.signal[index], estimate.symbols[index])
        packet = any_codec.encode(single, observation[index])
        assert len(packet) == any_codec.packet_bytes(observation.link)
        decoded = any_codec.decode(packet, observation[index].link)
        torch.testing.assert_close(decoded, batched[index], rtol=0, atol=1e-9)


def test_any_size_and_rate_stays_within_the_byte_limit(observe, perfect, normal, rng):
    for _ in range(30):
        subcarriers, antennas, users = rng.integers(1, [20, 6, 12]).tolist()
        constellation = str(rng.choice(["bpsk", "qpsk", "8psk", "64qam"]))
        observation = observe(normal(2, antennas, users), subcarriers, constellation=constellation)
        estimate = perfect(observation)
        whole = int(rng.integers(1, 9))
        for chosen in (
            codec("transform", float(np.exp(rng.uniform(-4, 2)))),
            codec("transform", whole),
            codec("lloyd_max", whole, fitted=bool(rng.integers(2))),
        ):
            packet = chosen.encode(estimate, observation)
            assert len(packet) <= math.ceil(2 * antennas * subcarriers * chosen.bits / 8) + 8
            decoded = chosen.decode(packet, observation.link)
            torch.testing.assert_close(decoded, chosen(estimate, observation))


def test_one_channel_serves_many_symbols_in_many_chunks(any_codec, observe, normal):
    observation = observe(normal(2, 4, 3), subcarriers=512, dtype=np.complex64)
    signal = torch.from_numpy(normal(9, 512, 4)).to(torch.complex64)
    batched = any_codec(Estimate(signal), observation)
    assert batched.dtype == torch.complex64
    torch.testing.assert_close(batched[8], any_codec(Estimate(signal[8]), observation))


@pytest.mark.parametrize("unit", [1e-7, 1e4])
def test_units_only_scale_the_output(any_codec, unit, observe, perfect, normal):
    taps = normal(2, 4, 3)
    estimate = perfect(observe(taps))
    scaled = any_codec(Estimate(estimate.signal * unit, estimate.symbols), observe(taps, unit=unit))
    torch.testing.assert_close(scaled / unit, any_codec(estimate, observe(taps)))


def test_silence_decodes_to_silence(any_codec, observe, perfect):
    observation = observe(np.zeros((1, 2, 3)), noise_power=0.0)
    packet = any_codec.encode(perfect(observation), observation)
    assert any_codec.decode(packet, observation.link).abs().max() < 1e-9


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mp3", {}, "'mp3' is unknown"),
        ("lloyd_max", {"bits": 1.5}, "bits is 1.5"),
        ("lloyd_max", {"bits": True}, "bits is True"),
        ("lloyd_max", {"fitted": "no"}, "fitted is 'no'"),
        ("bfp", {"bits": 1}, "from 2 to 16"),
        ("bfp", {"aim": "nmse"}, "no option 'aim'"),
        ("transform", {"bits": 0}, "bits is 0"),
        ("transform", {"bits": math.nan}, "bits is nan"),
        ("transform", {"bits": "2"}, "bits is '2'"),
        ("transform", {"aim": "ber"}, "aim 'ber'"),
    ],
)
def test_wrong_settings_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        codec(name, **options)


def test_wrong_inputs_are_named(any_codec, observe, perfect, normal):
    observation = observe(normal(3, 2, 4, 3))
    estimate = perfect(observation)
    for wrong, message in (
        (estimate.signal, r"Estimate\(signal\)"),
        (Estimate(estimate.signal.mT), "estimate.signal has shape"),
        (Estimate(estimate.signal, estimate.signal), "estimate.symbols has shape"),
        (Estimate(estimate.signal * math.nan), "NaN"),
        (Estimate(estimate.signal[:2]), "do not broadcast"),
    ):
        with pytest.raises(ValueError, match=message):
            any_codec(wrong, observation)
    with pytest.raises(ValueError, match="one access point"):
        any_codec.encode(estimate, observation)
    with pytest.raises(ValueError, match="one access point"):
        any_codec.decode(bytes(40), observation.link)


@pytest.mark.parametrize("name", ["lloyd_max", "bfp", "transform"])
def test_each_config_builds_its_codec(name):
    config = configuration.compose("evaluate", [f"fronthaul={name}"])
    assert configuration.instantiate(config.fronthaul).name == name
