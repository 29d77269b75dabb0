import numpy as np
import pytest
import torch

from unfolded_admm.phy.pilot_error import PilotError


def pattern(bins, users, comb, seed=0):
    """One symbol of random pilots on every `comb`-th bin of three quarters of the band."""
    own = abs(np.fft.fftfreq(bins)) < 0.375
    phases = np.random.default_rng(seed).random((1, bins, users))
    return np.exp(2j * np.pi * phases) * (own & (np.arange(bins) % comb == 0))[:, None], own


def literal_error(pilots, own, taps):
    """The LMMSE error of all users' taps at 40 dB, carried to each user's bins."""
    bins, users = pilots.shape[1:]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(bins), np.arange(taps)) / bins)
    model = (pilots[0, :, :, None] * waves[:, None]).reshape(bins, -1)
    error = np.linalg.inv(taps * np.eye(users * taps) + 1e4 * model.conj().T @ model)
    blocks = np.einsum("kakb->kab", error.reshape(users, taps, users, taps))
    return ((waves[own] @ blocks) * waves[own].conj()).sum(-1).real.mean(-1)


@pytest.mark.parametrize(("bins", "taps", "slack"), [(256, 30, 1e-6), (1000, 130, 0.04)])
@pytest.mark.parametrize(("users", "comb"), [(1, 4), (1, 12), (2, 2), (3, 4), (4, 1)])
def test_the_error_is_that_of_the_whole_band(bins, taps, slack, users, comb):
    pilots, own = pattern(bins, users, comb)
    error = PilotError(torch.from_numpy(pilots), torch.from_numpy(own)[None], taps)
    expected = literal_error(pilots, own, taps)
    np.testing.assert_allclose(error.together(), expected, atol=slack)
    alone = literal_error(pilots[..., :1], own, taps)
    np.testing.assert_allclose(error.alone()[0], alone, atol=slack)
    assert error.surely_below(0.1) == (expected.max() < 0.1)


def test_the_quick_test_never_passes_pilots_that_the_inverse_fails():
    rng, verdicts = np.random.default_rng(0), set()
    for seed in range(100):
        pilots = pattern(64, 2, 1, seed)[0] * (rng.random((64, 2)) < rng.uniform(0.1, 0.6))
        own = rng.random((2, 64)) < 0.5
        error = PilotError(torch.from_numpy(pilots), torch.from_numpy(own), 6)
        verdicts.add((error.surely_below(0.1), bool(error.together().max() <= 0.1)))
    assert (True, False) not in verdicts
    assert {(True, True), (False, False)} <= verdicts
