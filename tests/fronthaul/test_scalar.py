import numpy as np
import pytest
import torch

from unfolded_admm import Estimate
from unfolded_admm.fronthaul import codec


def distortion(chosen, signal, observation):
    error = chosen(Estimate(signal), observation) - signal
    return error.abs().square().sum((-2, -1)) / signal.abs().square().sum((-2, -1))


@pytest.mark.parametrize(("bits", "published"), [(1, 0.3634), (2, 0.1175), (4, 0.009497)])
def test_lloyd_max_has_the_published_distortion(bits, published, observe, normal):
    signal = torch.from_numpy(normal(100, 256, 4) * np.logspace(-3, 3, 100)[:, None, None])
    measured = distortion(codec("lloyd_max", bits), signal, observe(normal(1, 4, 1), 256))
    assert measured.mean() == pytest.approx(published, rel=0.02)


def test_a_fitted_codebook_finds_the_levels_of_16qam(observe, normal, rng):
    observation = observe(normal(1, 4, 1), 64)
    signal = torch.view_as_complex(torch.from_numpy(rng.choice([-3.0, -1, 1, 3], (64, 4, 2))))
    # Seven of the 512 values pay for the codebook, and miss by 1 where the mean square is 5.
    fitted = distortion(codec("lloyd_max", 2, fitted=True), signal, observation)
    assert fitted == pytest.approx(7 / 512 / 5, rel=0.1)
    assert distortion(codec("lloyd_max", 2), signal, observation) > 5 * fitted


@pytest.mark.parametrize("bits", [1, 3, 6, 8])
def test_a_fitted_codebook_is_never_worse(bits, observe, normal):
    observation, signal = observe(normal(1, 4, 1), 64), torch.from_numpy(normal(20, 64, 4))
    signal[10:] = signal[10:] ** 3
    fitted = distortion(codec("lloyd_max", bits, fitted=True), signal, observation)
    assert (fitted <= distortion(codec("lloyd_max", bits), signal, observation)).all()


def read_resource_block(data, width):
    """An O-RAN block as a radio unit reads it: the exponent, then 24 signed fields."""
    digits = "".join(f"{byte:08b}" for byte in data[1:])
    fields = [digits[start : start + width] for start in range(0, 24 * width, width)]
    return data[0], np.array(
        [int(field[1:], 2) - int(field[0]) * 2 ** (width - 1) for field in fields]
    )


@pytest.mark.parametrize("width", [2, 4, 9, 14, 16])
def test_bfp_payload_is_a_row_of_oran_resource_blocks(width, observe, normal, rng):
    integers = rng.integers(-32767, 32768, (2, 3, 24)) >> rng.integers(0, 16, (2, 3, 1))
    integers[0, 0, 0] = 32767
    integers[1, 1] = -256  # fits 9 bits, where +256 would not
    parts = integers.reshape(2, 36, 2) / 32767 * (1 - 1e-9)
    signal = torch.view_as_complex(torch.from_numpy(parts)).T
    payload = codec("bfp", width).encode(Estimate(signal), observe(normal(1, 2, 1), 36))[8:]
    size = 1 + 3 * width
    assert len(payload) == 6 * size
    top = 2 ** (width - 1)
    for number, block in enumerate(integers.reshape(6, 24)):
        exponent, mantissas = read_resource_block(payload[number * size :][:size], width)
        fits = [e for e in range(16) if -top <= block.min() >> e and block.max() >> e < top]
        assert exponent == fits[0]
        assert (mantissas == np.minimum(np.round(block / 2**exponent), top - 1)).all()


def test_bfp_sends_a_short_last_block_in_whole_bytes(observe, normal):
    observation, signal = observe(normal(1, 2, 1), 13), torch.from_numpy(normal(13, 2))
    chosen = codec("bfp", 9)
    assert len(chosen.encode(Estimate(signal), observation)) == 8 + 2 * (28 + 1 + 3)
    assert distortion(chosen, signal, observation) < 1e-4
