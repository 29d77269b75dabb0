import importlib.util
import subprocess
import sys

import numpy as np
import pytest
import torch

from unfolded_admm.configuration import CONF_DIR, compose, instantiate
from unfolded_admm.simulation import sionna_umi
from unfolded_admm.simulation.geometry import Geometry
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.sionna_umi import SionnaUMi
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator

needs_sionna = pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs Sionna")


def taps_at(distances_m, drops=200, **options):
    """Taps [B, L, R, K] of single antennas, with users and APs on a line: distances_m is [L, K]."""
    aps, users = np.shape(distances_m)
    offset = np.zeros((drops, aps, users, 3))
    offset[..., 0], offset[..., 2] = distances_m, -8.5
    geometry = Geometry(offset, np.ones(offset.shape[:3]), np.ones(drops))
    scenario = Scenario(aps=aps, users=users, antennas=1, transmit_power_w=0.1)
    return SionnaUMi(**options)(scenario, geometry, Stream.of("test", 0))[..., 0, :].numpy()


def loss_db(taps):
    return -10 * np.log10((abs(taps) ** 2).sum(2) / 0.1)


@needs_sionna
def test_each_link_has_the_path_loss_and_shadowing_of_the_standard():
    """TR 38.901, table 7.4.1-1. There is line of sight up to 18 m, and hardly ever at 900 m."""
    loss = loss_db(taps_at([[15, 915], [-915, -15]], carrier_hz=3.5e9))
    near, far = loss[:, [0, 1], [0, 1]], loss[:, [0, 1], [1, 0]]
    line_of_sight = 32.4 + 21 * np.log10(np.hypot(15, 8.5)) + 20 * np.log10(3.5)
    obstructed = 22.4 + 35.3 * np.log10(915) + 21.3 * np.log10(3.5)
    # Fading adds a little to the mean in dB and to the spread.
    np.testing.assert_allclose(np.median(near, 0), line_of_sight, atol=1.5)
    np.testing.assert_allclose(np.median(far, 0), obstructed, atol=2.5)
    assert near.std() == pytest.approx(4, abs=1)
    assert far.std() == pytest.approx(7.82, abs=1.5)


@needs_sionna
def test_the_delay_spread_is_the_standards():
    """TR 38.901, table 7.5-6: about 100 ns without line of sight at 3.5 GHz."""
    profile = abs(taps_at([[900]], carrier_hz=3.5e9)[:, 0, :, 0]) ** 2
    profile /= profile.sum(1, keepdims=True)
    delay = np.arange(profile.shape[1]) / 15.36e6
    spread = np.sqrt(profile @ delay**2 - (profile @ delay) ** 2)
    assert 80e-9 < np.median(spread) < 160e-9


@needs_sionna
def test_walls_add_loss():
    outside, inside = (loss_db(taps_at([[900]], 100, indoor_probability=p)) for p in (0, 1))
    assert 12 < np.median(inside) - np.median(outside) < 26


@needs_sionna
def test_a_stream_repeats_its_channels_whatever_was_drawn_in_between():
    channel = instantiate(compose("channel/sionna_umi").channel)
    assert channel == SionnaUMi()

    def taps(drops, split, **scenario):
        return Simulator(Scenario(**scenario), channel).draw(drops, Stream.of(split, 0)).taps

    first = taps(2, "test")
    assert taps(3, "test", aps=2, users=3).shape == (3, 2, 1, 60, 4, 3)
    assert taps(1, "test", antennas=6).shape == (1, 1, 1, 60, 6, 8)
    assert not (taps(2, "train") == first).any()
    assert torch.equal(taps(2, "test"), first)


@needs_sionna
def test_the_scenarios_shadowing_reaches_neither_the_taps_nor_the_weights():
    first, second = (
        Simulator(Scenario(shadowing_db=db), SionnaUMi()).draw(2, Stream.of("test", 0))
        for db in (1, 9)
    )
    assert torch.equal(first.weight, second.weight)
    assert torch.equal(first.taps, second.taps)


@needs_sionna
def test_neither_the_first_import_nor_a_draw_moves_a_global_generator():
    script = """
import torch
from unfolded_admm.simulation.sionna_umi import SionnaUMi
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator

torch_state = torch.get_rng_state()
simulator = Simulator(channel=SionnaUMi())
from sionna.phy import config
sionna_state = config.torch_rng("cpu").get_state()
simulator.draw(1, Stream.of("test", 0))
assert torch.equal(torch.get_rng_state(), torch_state)
assert torch.equal(config.torch_rng("cpu").get_state(), sionna_state)
"""
    subprocess.run([sys.executable, "-c", script], cwd=CONF_DIR.parent, check=True)


@needs_sionna
def test_a_delay_longer_than_the_symbol_is_refused_before_drawing():
    with pytest.raises(ValueError, match=r"max_delay_s 3 needs \d+ taps.*in seconds"):
        taps_at([[20]], max_delay_s=3)


def test_without_sionna_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    sionna_umi.sionna_phy.cache_clear()
    with pytest.raises(ValueError, match=r"needs Sionna.*pip install 'sionna-no-rt"):
        SionnaUMi()


@pytest.mark.parametrize(
    ("name", "value"), [("carrier_hz", 3.5), ("indoor_probability", 80), ("max_delay_s", 0)]
)
def test_an_impossible_value_gets_an_error_that_names_it(name, value):
    with pytest.raises(ValueError, match=f"channel.{name} is {value}"):
        SionnaUMi(**{name: value})
