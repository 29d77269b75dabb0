import dataclasses
from collections import Counter

import numpy as np
import pytest
import torch

from unfolded_admm.configuration import compose, plain
from unfolded_admm.phy.constellations import NAMES
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.training.choices import choose
from unfolded_admm.training.data import UplinkData
from unfolded_admm.training.mix import Mix, drops_for
from unfolded_admm.training.settings import Settings


def data_of(*overrides):
    values = plain(compose("train", overrides))
    settings = Settings(**{key.name: values[key.name] for key in dataclasses.fields(Settings)})
    mix = Mix(values["scenario"], values["channel"], values["mix"], values["importance"])
    return UplinkData(mix, settings)


def first_taps(batches):
    return [batch.observation.taps.flatten()[0].item() for batch in batches]


def test_drops_depend_on_the_seed_the_rank_and_the_step_alone(tiny):
    data = data_of(*tiny)
    draws = [data.step(0, 0), data.step(0, 1), data.step(1, 0), data_of(*tiny, "seed=1").step(0, 0)]
    taps = [tap for batches in [*draws, data.validation] for tap in first_taps(batches)]
    assert len(set(taps)) == len(taps)
    for again, first in zip(data_of(*tiny).step(1, 0), draws[2], strict=True):
        assert torch.equal(again.observation.samples, first.observation.samples)


def test_the_default_mixes_one_to_six_adc_bits(tiny):
    data = data_of(*tiny)
    levels = {b.observation.adc_levels.shape[-1] for step in range(40) for b in data.step(0, step)}
    assert levels == {2, 4, 8, 16, 32, 64}


def test_sub_batches_share_the_batch():
    assert [len(b.weight) for b in data_of("batch=5", "sub_batches=2").step(0, 0)] == [3, 2]


def test_validation_covers_even_a_rare_part(tiny):
    mix = "++mix={common:{weight:99},rare:{weight:1,scenario:{users:3}},off:{weight:0}}"
    batches = data_of(*tiny, mix).validation
    assert {(b.part, b.observation.users) for b in batches} == {("common", 2), ("rare", 3)}


def test_the_shipped_mix_reaches_every_constellation_and_adc():
    mix, rng = data_of("experiment=shipped").mix, np.random.default_rng(0)
    drawn = [mix.simulator(mix.choose_part(rng), rng) for _ in range(1000)]
    assert {s.scenario.constellation for s in drawn} == set(NAMES)
    assert len({(s.scenario.adc_kind, s.scenario.adc_bits) for s in drawn}) == 16
    assert {type(s.channel).__name__ for s in drawn} == {"Rayleigh", "SalehValenzuela"}


def test_fractions_set_the_grid():
    part = {"scenario": {"dft_size": 100, "data_fraction": 0.6, "pilot_fraction": 0.25}}
    channel = {"_target_": "unfolded_admm.simulation.channels.Rayleigh", "taps": 2}
    mix = Mix({}, channel, {"p": part | {"channel": {"taps": [5]}}}, 0.0)
    drawn = mix.simulator("p", np.random.default_rng(0))
    assert (drawn.scenario.data_subcarriers, drawn.scenario.pilot_subcarriers) == (60, 10)
    assert drawn.channel.taps == 5


def test_larger_scenarios_get_fewer_drops():
    assert drops_for(Scenario(), 16) == 16
    assert drops_for(Scenario(dft_size=1024, data_subcarriers=256), 16) == 4
    assert drops_for(Scenario(symbols=140), 16) == 1


def test_choices_follow_their_weights_and_include_both_ends():
    rng = np.random.default_rng(0)
    value = {"values": [None, {"low": 1, "high": 3}], "weights": [1, 3]}
    counts = Counter(choose("x", value, rng) for _ in range(4000))
    assert counts == pytest.approx({None: 1000, 1: 1000, 2: 1000, 3: 1000}, abs=100)
    assert 0 < choose("x", {"low": 0.0, "high": 1}, rng) < 1


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([1], "mix is malformed"),
        ({"p": {"users": 2}}, "malformed at 'p'"),
        ({"p": {"weight": 0}}, "all zero"),
        ({"p": {"weight": -1}}, "weight of mix is -1"),
        ({"p": {"scenario": {"user": 2}}}, r"scenario.user\. .* scenario.users"),
        ({"p": {"scenario": {"users": []}}}, "one or more values"),
        ({"p": {"scenario": {"users": {"low": 3, "high": 1}}}}, "Swap"),
        ({"p": {"scenario": {"users": {"from": 3}}}}, "Use a value, a list"),
        ({"p": {"scenario": {"dft_size": [32, 256]}}}, "data_subcarriers is 64"),
        ({"p": {"scenario": {"data_fraction": 2}}}, "data_fraction is 2"),
        ({"p": {"channel": {"clusters": 2}}}, "clusters"),
    ],
)
def test_a_mix_that_cannot_work_is_refused_at_once(parts, message):
    with pytest.raises(ValueError, match=message):
        Mix({}, {"_target_": "unfolded_admm.simulation.channels.Rayleigh"}, parts, 0.6)
