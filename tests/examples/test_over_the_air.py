"""The tutorial, on a simulated stand-in for the recording."""

import re
import sys

import numpy as np
import pytest
from scipy import io, signal

from examples import over_the_air
from examples.over_the_air import DATA, PILOTS, TRAINING


@pytest.fixture(scope="module")
def recording():
    """The stream [samples, 8] with the burst from sample 333 on, and the bits sent."""
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(50, 64, 2, 2))
    waves = np.fft.ifft(PILOTS + DATA[..., None] * ((1 - 2 * bits) @ [1, 1j]) / 2**0.5, axis=1)
    training = [np.r_[waves[s, 32:], waves[s], waves[s + 1]] for s in (0, 2)]
    sent = np.concatenate([*training, *(np.r_[wave[48:], wave] for wave in waves[4:])])
    taps = rng.normal(size=(3, 8, 2, 2)) @ [1, 1j] * np.array([1, 0.4, 0.2])[:, None, None]
    heard = signal.fftconvolve(sent[:, None] * [1, 0.4], taps, axes=0).sum(-1)
    stream = np.pad(heard, ((333, 50), (0, 0)))
    stream *= np.exp(2j * np.pi * 0.01 * np.arange(len(stream)) / 64)[:, None]
    return stream + 0.01 * rng.normal(size=(*stream.shape, 2)) @ [1, 1j], bits[DATA]


def test_the_training_is_that_of_802_11():
    # The first two samples of the long training symbol, from the standard's worked example.
    np.testing.assert_allclose(np.fft.ifft(TRAINING)[:2], [0.156, -0.005 - 0.120j], atol=1e-3)


def test_the_reference_is_what_was_sent(recording):
    stream, bits = recording
    assert np.array_equal(over_the_air.receive(stream, 8, "lmmse")[0].llr.numpy()[DATA] > 0, bits)


def test_it_prints_and_plots_and_keeps_an_earlier_figure(recording, tmp_path, monkeypatch, capsys):
    io.savemat(tmp_path / "burst.mat", {"rx_vec_old_data": recording[0].T})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["over_the_air.py", "burst.mat"])
    over_the_air.main()
    linear, ours = map(int, re.findall(r"(\d+) of 8832 bits", capsys.readouterr().out))
    assert 10 * ours < linear
    assert (tmp_path / "outputs/over_the_air.png").exists()
    for arguments, message in (["burst.mat"], "--force"), (["none.mat", "--force"], "is not RENEW"):
        monkeypatch.setattr(sys, "argv", ["over_the_air.py", *arguments])
        with pytest.raises(SystemExit, match="2"):
            over_the_air.main()
        assert message in capsys.readouterr().err
