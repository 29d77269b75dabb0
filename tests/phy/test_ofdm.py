import numpy as np
import pytest
import torch

from unfolded_admm.phy import ofdm


def complex_normal(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2)) @ [1, 1j]


def test_the_transforms_are_numpys_unitary_ones():
    x = complex_normal(2, 12, 3)
    spectrum = ofdm.to_frequency(torch.from_numpy(x))
    np.testing.assert_allclose(spectrum, np.fft.fft(x, axis=1) / np.sqrt(12), atol=1e-12)
    np.testing.assert_allclose(ofdm.to_time(spectrum), x, atol=1e-12)


@pytest.mark.parametrize("length", [1, 6, 64, 65, 100])
def test_the_response_is_the_unnormalised_dft_of_short_and_long_channels(length):
    taps, bins = complex_normal(2, length, 3, 2), [99, 0, 7]
    expected = np.fft.fft(taps, 100, axis=1)
    taps = torch.from_numpy(taps)
    np.testing.assert_allclose(ofdm.frequency_response(taps, 100), expected, atol=1e-11)
    some = ofdm.frequency_response(taps, 100, torch.tensor(bins))
    np.testing.assert_allclose(some, expected[:, bins], atol=1e-11)


@pytest.mark.parametrize("columns", [1, 2])
def test_the_channel_is_a_circular_convolution(columns):
    taps, grid = complex_normal(4, 3, 2), complex_normal(16, columns)
    sent = np.fft.ifft(np.broadcast_to(grid, (16, 2)), axis=0, norm="ortho")
    expected = sum(np.roll(sent, delay, axis=0) @ tap.T for delay, tap in enumerate(taps))
    spectrum = ofdm.through_taps(torch.from_numpy(taps), torch.from_numpy(grid))
    np.testing.assert_allclose(ofdm.to_time(spectrum), expected, atol=1e-12)
