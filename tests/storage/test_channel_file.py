import numpy as np
import pytest
import scipy.io
import torch

from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.simulation.geometry import draw_geometry
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import SPLITS, Stream
from unfolded_admm.simulation.uplink import Simulator
from unfolded_admm.storage.channel_file import FileChannel


def numbered(drops=20, shape=(6, 4, 8)):
    """Every tap of drop i is (i + 1) µ√W."""
    return np.multiply.outer(np.arange(1, drops + 1), np.full(shape, 1e-6 + 0j))


def saved(tmp_path, taps):
    np.savez(tmp_path / "taps.npz", taps=taps)
    return tmp_path / "taps.npz"


def numbers_drawn(simulator, split, seed=0):
    taps = simulator.draw(150, Stream.of(split, seed)).taps
    return set((taps.real * 1e6).round().unique().tolist())


def test_the_splits_are_consecutive_runs_for_every_seed(tmp_path):
    config = compose("evaluate", ["channel=file", f"channel.path={saved(tmp_path, numbered())}"])
    for seed in 0, 1:
        drawn = [numbers_drawn(simulator_from(config), split, seed) for split in SPLITS]
        assert drawn == [set(range(1, 17)), {17, 18}, {19, 20}]


def test_repeated_and_silent_drops_are_left_out(tmp_path):
    taps = np.concatenate([numbered(10), 0 * numbered(3), numbered(10)])
    simulator = Simulator(channel=FileChannel(saved(tmp_path, taps)))
    assert [numbers_drawn(simulator, split) for split in SPLITS] == [set(range(1, 9)), {9}, {10}]


@pytest.mark.parametrize(("aps", "users"), [(1, 8), (1, 1), (3, 8), (3, 1)])
@pytest.mark.parametrize("batch_axes", ["first", "last"])
def test_matlab_layouts_give_the_taps_back(batch_axes, aps, users, tmp_path):
    taps = np.random.default_rng(0).normal(size=(10, aps, 6, 4, 2 * users)).view(complex) * 1e-6
    stored = taps if aps > 1 else taps[:, 0]
    stored = np.moveaxis(stored, (-3, -2, -1), (0, 1, 2)) if batch_axes == "last" else stored
    stored = stored[..., 0] if stored.shape[-1] == 1 else stored
    scipy.io.savemat(tmp_path / "a.mat", {"site": {"Taps": stored}}, do_compression=True)
    channel = FileChannel(tmp_path / "a.mat", batch_axes=batch_axes)
    drawn = Simulator(Scenario(aps=aps, users=users), channel).draw(1, Stream.of("test", 0)).taps
    np.testing.assert_allclose(np.sort(drawn[0, :, 0], 0), np.sort(taps[9], 0), rtol=1e-5)


def test_gain_from_the_scenario_gives_each_user_its_large_scale_power(tmp_path):
    channel, stream = (
        FileChannel(saved(tmp_path, numbered() * 1e6), "scenario"),
        Stream.of("train", 0),
    )
    geometry = draw_geometry(Scenario(), 5, 0.6, stream.rng)
    power = channel(Scenario(), geometry, stream).abs().square().sum(2).mean(2)
    np.testing.assert_allclose(power, geometry.received_power_w, rtol=1e-5)


def test_the_files_own_gains_are_not_weighted_by_an_unused_geometry(tmp_path):
    drops = Simulator(channel=FileChannel(saved(tmp_path, numbered()))).draw(
        4, Stream.of("test", 0)
    )
    assert torch.equal(drops.weight, torch.ones(4, dtype=torch.float64))


def test_normalised_taps_read_as_watts_are_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="channel.gain=scenario"):
        numbers_drawn(Simulator(channel=FileChannel(saved(tmp_path, numbered() * 1e6))), "test")


@pytest.mark.parametrize(
    ("taps", "arguments", "message"),
    [
        (numbered(shape=(6, 2, 8)), {}, "scenario.antennas"),
        (numbered(2), {}, "no test drops"),
        (numbered() * np.nan, {}, "NaN"),
        (np.ones(5), {}, "drops, taps, antennas, users"),
        (numbered(), {"test_fraction": 0.95}, "add up to 1.05"),
        (numbered(), {"gain": "unit"}, "channel.gain"),
        (numbered(), {"batch_axes": "middle"}, "channel.batch_axes"),
        (numbered(), {"path": None}, "channel.path"),
        (numbered(), {"path": "absent.npz"}, "absent.npz is not a file"),
    ],
)
def test_a_wrong_file_or_setting_is_named(taps, arguments, message, tmp_path):
    arguments = {"path": saved(tmp_path, taps)} | arguments
    with pytest.raises(ValueError, match=message):
        numbers_drawn(Simulator(channel=FileChannel(**arguments)), "test")
