import pickle
import random

import numpy as np
import pytest
import torch
from scipy import signal

from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation.channels import Rayleigh
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator


def draw(drops, split="test", **scenario):
    return Simulator(Scenario(**scenario)).draw(drops, Stream.of(split, 0))


def power(values):
    return values.abs().double().square()


def convolved(drops, drop, ap):
    """The noiseless ADC input [S, M, N], from one waveform a user with cyclic prefixes."""
    s = drops.scenario
    taps = drops.taps[drop, ap, 0].numpy().astype(complex)
    grid = np.zeros((s.symbols, s.dft_size, s.users), complex)
    if drops.pilots is not None:
        grid += drops.pilots[drop, 0].numpy()
    grid[:, s.data_bins()] = drops.symbols[drop, 0].numpy()
    bodies, prefix = np.fft.ifft(grid, axis=1, norm="ortho"), len(taps) - 1
    waveform = np.concatenate([bodies[:, -prefix:], bodies], axis=1).reshape(-1, s.users)
    received = [
        sum(signal.lfilter(taps[:, n, k], 1, waveform[:, k]) for k in range(s.users))
        for n in range(s.antennas)
    ]
    return np.stack(received, -1).reshape(s.symbols, -1, s.antennas)[:, prefix:]


@pytest.mark.parametrize(
    "scenario",
    [
        {},
        {"aps": 2, "symbols": 3, "users": 2, "constellation": "16qam"},
        {"dft_size": 75, "data_subcarriers": 41, "data_layout": "adjacent", "pilot_subcarriers": 0},
    ],
)
def test_the_uplink_is_a_convolution_with_a_cyclic_prefix(scenario):
    drops = draw(2, snr_shift_db=150, **scenario)
    for drop, ap in np.ndindex(2, drops.scenario.aps):
        expected = convolved(drops, drop, ap)
        tolerance = 1e-5 * expected.std()
        np.testing.assert_allclose(drops.received[drop, ap], expected, atol=tolerance)
        spectrum = np.fft.fft(expected, axis=1, norm="ortho")[:, drops.scenario.data_bins()]
        np.testing.assert_allclose(drops.signal[drop, ap], spectrum, atol=tolerance)


def test_the_noise_is_white_and_has_the_scenarios_power():
    drops = draw(1, symbols=40)
    noise = (drops.received[0, 0].numpy() - convolved(drops, 0, 0)).reshape(-1, 4)
    pairs = np.c_[noise[1:], noise[:-1]] / np.sqrt(drops.scenario.noise_power_w)
    np.testing.assert_allclose(pairs.conj().T @ pairs / len(pairs), np.eye(8), atol=0.04)


def test_the_papers_grid_has_64_data_bins_and_64_random_pilots():
    drops = draw(50)
    pilots = drops.pilots[:, 0, 0, :, 0]
    assert drops.scenario.data_bins().tolist() == list(range(0, 256, 4))
    assert ((pilots == 1).sum(-1) == 64).all()
    assert ((pilots == 0).sum(-1) == 192).all()
    assert (pilots != 0).any(0).tolist() == [m % 4 != 0 for m in range(256)]


def test_labels_are_uniform_and_name_the_symbols():
    drops = draw(50, constellation="8psk")
    points = np.array(constellation_named("8psk").points)
    np.testing.assert_allclose(drops.symbols, points[drops.labels], atol=1e-6)
    np.testing.assert_allclose(drops.labels.flatten().bincount(), 50 * 64, rtol=0.07)


@pytest.mark.parametrize("snr_shift_db", [-60, 0])
def test_gain_control_knows_each_aps_mean_input_power(snr_shift_db):
    drops = draw(4, aps=2, symbols=50, snr_shift_db=snr_shift_db)
    measured = power(drops.received).mean((2, 3, 4))[..., None]
    np.testing.assert_allclose(measured, drops.input_power, rtol=0.03)
    np.testing.assert_allclose(drops.observe().antenna_power().mean(-1), measured, rtol=0.03)


@pytest.mark.parametrize(
    ("kind", "bits", "distortion"),
    [("lloyd_max", 1, 0.3634), ("lloyd_max", 3, 0.03454), ("uniform", 4, 0.01154)],
)
def test_the_adc_has_the_published_distortion_on_noise(kind, bits, distortion):
    drops = draw(100, snr_shift_db=-120, adc_kind=kind)
    error = power(drops.observe(bits).samples - drops.received).sum()
    assert error / power(drops.received).sum() == pytest.approx(distortion, rel=0.04)


def test_each_input_lies_in_the_cell_that_the_observation_names():
    drops = draw(1, adc_bits=4)
    observation = drops.observe()[0, 0, 0]
    parts = torch.view_as_real(drops.received[0, 0, 0])
    np.testing.assert_array_equal(observation.cells, np.digitize(parts, observation.adc_thresholds))


def test_weak_and_strong_users_have_the_stated_channel_error():
    drops = draw(200, channel_error_db=-10)
    observation, axes = drops.observe(), (1, 2, 3, 4)
    user_power = power(drops.taps).sum(axes)
    ratio = (power(observation.taps - drops.taps).sum(axes) / user_power).gather(
        1, user_power.argsort()
    )
    np.testing.assert_allclose(ratio.mean(0), 0.1, rtol=0.05)
    assert observation.channel_error.item() == pytest.approx(0.1)


def test_the_channel_error_changes_nothing_but_what_the_ap_is_told():
    exact, noisy = draw(2), draw(2, channel_error_db=-20)
    assert torch.equal(exact.observe().taps, exact.taps)
    assert torch.equal(exact.observe().samples, noisy.observe().samples)


def test_a_stream_repeats_its_drops_and_other_splits_differ():
    assert torch.equal(draw(2).received, draw(2).received)
    assert not (draw(2).taps == draw(2, "train").taps).any()


def test_drawing_leaves_the_global_generators_alone():
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return pickle.dumps((random.getstate(), legacy, torch.get_rng_state().numpy()))

    before = states()
    draw(2, channel_error_db=-10).observe()
    assert states() == before


def test_a_channel_with_its_own_gains_turns_importance_sampling_off():
    class Measured(Rayleigh):
        uses_geometry = False

    assert (Simulator(channel=Measured()).draw(3, Stream.of("test", 0)).weight == 1).all()
    assert len(Simulator(channel=Rayleigh()).draw(3, Stream.of("test", 0)).weight.unique()) == 3


@pytest.mark.parametrize(
    ("options", "drops", "message"),
    [
        ({}, 0, "drops is 0"),
        ({"importance": 1.5}, 1, "importance is 1.5"),
        ({"channel": Rayleigh(300)}, 1, "300 taps, more than scenario.dft_size 256"),
        ({"channel": lambda *_: torch.ones(1, 1, 6, 2, 8)}, 1, r"\(1, 1, 6, 2, 8\).*4 antennas"),
    ],
)
def test_an_impossible_simulation_gets_an_error_that_names_the_cause(options, drops, message):
    with pytest.raises(ValueError, match=message):
        Simulator(**options).draw(drops, Stream.of("test", 0))
