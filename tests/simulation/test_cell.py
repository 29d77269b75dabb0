"""Moving users, interferers and pilots on any symbols."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import j0

from tests.estimators.bursts import distance_db, modulate
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.simulation import (
    Multipath,
    Rayleigh,
    SalehValenzuela,
    Simulator,
    SlotScenario,
    Stream,
)
from unfolded_admm.simulation.channels import PathModel, Paths
from unfolded_admm.training.mix import Mix

M, PREFIX, S = 32, 8, 14
SMALL = {"users": 2, "antennas": 2, "dft_size": M, "prefix": PREFIX, "spacing_hz": 30e3}
SMALL |= {"data_subcarriers": 24, "data_layout": "adjacent", "pilot_subcarriers": 0}
SMALL |= {"pilot_positions": [2, 11]}
CHANNEL = Multipath(snr_spread_db=0.0, last_delay=7.0)


def draw(channel=CHANNEL, drops=2, **fields):
    simulator = Simulator(SlotScenario(**SMALL | fields), channel, importance=0.0)
    return simulator.draw_slots(drops, Stream.of("test", 0))


def grid_of(drops):
    """What the users sent, [B, S, M, K]."""
    grid = drops.pilots[:, 0].numpy().copy()
    grid[:, drops.data] = modulate(drops.bits[:, 0].numpy())
    return grid


def through(by_symbol, grid):
    return np.einsum("blsmnk,bsmk->blsmn", by_symbol, grid)


def test_the_nr_cell_turns_by_a_fifth_in_a_slot_at_15_db():
    cell = simulator_from(compose("evaluate", ["scenario=nr_cell", "channel=multipath"]))
    s = cell.scenario
    assert s.largest_doppler * 14 * (512 + 36) / 512 == pytest.approx(0.194, abs=0.001)
    assert s.whole_pilot_symbols == [2, 11]
    assert cell.channel.snr_db + s.snr_shift_db == 15


# Multipath scales each draw to its SNR at the first sample, which biases a channel of few modes.
RICH = replace(CHANNEL, paths=30, mean_excess_delay=10.0, last_delay=30.0, decay=100.0)


@pytest.mark.parametrize("channel", [RICH, SalehValenzuela(), Rayleigh()])
def test_the_channel_has_jakess_correlation_and_keeps_its_power(channel):
    drops = draw(channel, 400, speed_kmh=500.0, shadowing_db=0.0, loss_per_decade_db=0.0)
    g = drops.response_by_symbol.numpy().astype(complex)
    seconds = np.arange(S) * (M + PREFIX) / M / 30e3
    largest_hz = 500 / 3.6 * 3.5e9 / 3e8
    power = (abs(g) ** 2).mean((0, 1, 3, 4, 5))
    for start in 0, 6:
        correlation = (g * g[:, :, start, None].conj()).mean((0, 1, 3, 4, 5)) / power[start]
        jakes = j0(2 * np.pi * largest_hz * (seconds - seconds[start]))
        np.testing.assert_allclose(correlation, jakes, atol=0.06)
    np.testing.assert_allclose(power / power[0], 1, atol=0.08)


class ThreePaths(PathModel):
    """One path on each of three taps. It notes how each path is shared out among the shifts."""

    def draw(self, scenario, geometry, stream):
        self.taps = stream.complex_normal(1, 1, 3, scenario.antennas, scenario.users)

        def weighted(factors):
            self.factors = factors
            return factors[:, None, None, :, None] * self.taps

        return Paths(self.taps, (3, scenario.users), weighted)


@pytest.mark.parametrize("symbols", [14, 140])
def test_the_signal_is_that_of_a_tapped_delay_line_whose_taps_turn(symbols):
    channel = ThreePaths()
    drops = draw(channel, 1, speed_kmh=500.0, symbols=symbols)
    # Interpolation is exact for a straight line, so the shares give back each path's cosine.
    count = len(channel.factors)
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    shifts = drops.scenario.largest_doppler * np.einsum("q,qrk->rk", nodes, channel.factors)

    waves = np.fft.ifft(grid_of(drops)[0], axis=1, norm="ortho")
    on_air = np.concatenate([waves[:, -PREFIX:], waves], 1).reshape(-1, 2)
    time = np.arange(len(on_air)) - PREFIX
    taps = channel.taps[0, 0].numpy() * np.exp(
        2j * np.pi * time[:, None, None, None] * shifts[:, None] / M
    )
    y = sum(np.einsum("tnk,tk->tn", taps[:, r], np.roll(on_air, r, 0)) for r in range(3))
    spectrum = np.fft.fft(y.reshape(symbols, -1, 2)[:, PREFIX:], axis=1, norm="ortho")
    assert distance_db(drops.spectrum[0, 0].numpy(), spectrum) < -90

    means = taps.reshape(symbols, -1, 3, 2, 2)[:, PREFIX:].mean(1)
    by_symbol = drops.response_by_symbol.numpy()
    assert distance_db(by_symbol[0, 0], np.fft.fft(means, M, axis=1)) < -90
    assert -35 < distance_db(through(by_symbol, grid_of(drops))[0, 0], spectrum) < -15


@pytest.mark.parametrize("channel", [CHANNEL, SalehValenzuela(), Rayleigh()])
def test_the_cell_changes_no_other_draw(channel):
    still, cell = draw(channel), draw(channel, speed_kmh=120.0, interferers=3)
    assert distance_db(cell.response.numpy(), still.response.numpy()) < -100
    assert torch.equal(cell.bits, still.bits)
    noise = [d.received - torch.fft.ifft(d.spectrum, dim=3, norm="ortho") for d in (still, cell)]
    assert distance_db(noise[1].numpy(), noise[0].numpy()) < -60


def test_the_response_by_symbol_has_every_change_but_the_frequency_offset():
    changes = {"phase_drift_deg": 40.0, "phase_noise_deg": 3.0, "channel_change": 0.2}
    changes |= {"clock_offset_ppm": 90.0, "gain_spread_db": 3.0, "calibration_error_deg": 30.0}
    drops, offset = draw(**changes), draw(**changes, frequency_offset=0.2)
    expected = through(drops.response_by_symbol.numpy(), grid_of(drops))
    assert distance_db(drops.spectrum.numpy(), expected) < -100
    assert torch.equal(offset.response_by_symbol, drops.response_by_symbol)


def test_perfect_csi_follows_moving_users():
    moving = draw(speed_kmh=50.0)
    assert torch.equal(moving.told().response_by_symbol, moving.response_by_symbol)
    assert moving.observe().response is None
    assert draw().observe(true_channel=True).response_by_symbol is None


@pytest.mark.parametrize("bins", ["same", "other"])
def test_all_access_points_hear_the_same_interferers_over_the_told_channels(bins):
    drops = draw(aps=2, interferers=3, interferer_bins=bins, interferer_power_db=6.0)
    told = drops.told()
    response, theirs = told.response.numpy(), told.frame.data[..., 2].numpy()
    assert told.frame.constellation == ("qpsk",) * 2 + ("gaussian",) * 3
    assert (theirs == theirs[0]).all()
    assert (theirs[0] & drops.data[0].numpy()).sum() == {"same": 24, "other": 0}[bins]

    own = np.einsum("blmnk,bsmk->blsmn", response[..., :2], grid_of(drops))
    rest = (drops.spectrum.numpy() - own)[0].transpose(2, 0, 3, 1).reshape(M, 4, S)
    channels = response[0, ..., 2:].transpose(1, 0, 2, 3).reshape(M, 4, 3)
    sent = 10**0.5 * (np.linalg.pinv(channels) @ rest)[theirs[0]].astype(complex).view(float)
    assert abs(sent[..., None] - [-3, -1, 1, 3]).min(-1).max() < 0.01
    assert abs(rest[~theirs[0]]).max() < 1e-5 * abs(rest).max()

    power = (abs(response[:, :, drops.scenario.data_bins()]) ** 2).mean((0, 1, 2, 3))
    np.testing.assert_allclose(10 * np.log10(power[2:] / power[0]), 6, atol=0.01)
    measured = drops.received.abs().square().mean((2, 3))
    np.testing.assert_allclose(drops.input_power, measured, rtol=0.05)


def test_users_keep_to_their_share_of_the_band():
    drops = draw(band_share=1 / 3, pilot_positions=[0, -1])
    band = np.isin(np.arange(M), np.arange(-12, -4) % M)
    assert (drops.observe().frame.used.numpy() == band).all()
    assert drops.data.any(1).tolist() == [False] + [True] * 12 + [False]


def test_an_array_that_is_not_calibrated_turns_each_antenna_alike_for_all():
    turned, plain = (draw(interferers=1, calibration_error_deg=deg).told() for deg in (30.0, 0.0))
    ratio = (turned.response / plain.response).numpy()
    np.testing.assert_allclose(ratio / ratio[:, :, :1, :, :1], 1, atol=1e-4)
    assert 5 < np.degrees(abs(np.angle(ratio))).max() <= 30


def test_a_mix_chooses_among_pilot_positions_given_as_text():
    part = {"pilot_positions": ["2 11", "3"], "speed_kmh": {"low": 0.0, "high": 250.0}}
    part |= {"interferers": [0, 2], "interferer_bins": ["same", "other"]}
    channel = {"_target_": "unfolded_admm.simulation.channels.Rayleigh"}
    mix = Mix(SMALL, channel, {"cell": {"scenario": part}}, 0.0, SlotScenario)
    rng = np.random.default_rng(0)
    chosen = {mix.simulator("cell", rng).scenario.pilot_positions for _ in range(20)}
    assert chosen == {(2, 11), (3,)}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"speed_kmh": -1}, "speed_kmh is -1"),
        ({"speed_kmh": 1e4}, "within half a subcarrier"),
        ({"pilot_positions": 2}, "write it as text"),
        ({"pilot_positions": "2, 11"}, "Use a list"),
        ({"pilot_positions": [14]}, "from -14 to 13"),
        ({"pilot_positions": list(range(14))}, "Leave one for data"),
        ({"pilot_positions": []}, "needs pilots"),
        ({"interferers": 1.5}, "interferers is 1.5"),
        ({"interferer_bins": "all"}, "same or other"),
        ({"band_share": 0.0}, "gives the users 0 of 24"),
        ({"band_share": 1.0, "interferers": 1, "interferer_bins": "other"}, "leave one"),
    ],
)
def test_a_wrong_field_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        replace(SlotScenario(**SMALL), **fields)


def small_cell(**fields):
    scenario = SlotScenario(
        users=1, antennas=2, dft_size=64, data_subcarriers=24, pilot_subcarriers=0,
        pilot_positions=[2], **fields,
    )  # fmt: skip
    return Simulator(scenario, Multipath(last_delay=4)).draw_slots(1, Stream.of("test", 0))


def test_interferers_send_only_in_their_burst():
    drops = small_cell(interferers=1, burst_symbols=2, first_burst_symbol=5)
    others = (drops.spectrum - small_cell().spectrum).abs().sum((0, 1, 3, 4))
    assert (others > 1e-3 * others.max()).nonzero()[:, 0].tolist() == [5, 6]
    assert drops.told().frame.allocation[..., 1].any(1).nonzero()[:, 0].tolist() == [5, 6]


def test_a_gain_control_that_is_off_moves_the_adcs_levels():
    right, off = (small_cell(agc_error_db=db).observe().adc_levels for db in (0, 6))
    torch.testing.assert_close(off / right, torch.full_like(off, 10 ** (-6 / 20)))
