"""A wrong model must cost little against LMMSE, and a right one nothing against no guard."""

import warnings

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from benchmarks.mismatch import draw_link, run, without_guard
from tests.estimators.bursts import USED, Burst, distance_db
from unfolded_admm.estimators import ModelMismatchWarning
from unfolded_admm.estimators.blocks import distortion, symbols
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation import Stream

pytestmark = [
    pytest.mark.filterwarnings("ignore:This (slot|observation) is outside"),
    pytest.mark.filterwarnings("ignore::unfolded_admm.estimators.ModelMismatchWarning"),
]
GUARDED = ["ep", "unfolded"]


def gaussian(x):
    return np.random.default_rng(1).normal(size=(*x.shape, 2)) @ [1, 1j] / 2**0.5


def clipped(x):
    wave = np.fft.ifft(x, axis=1, norm="ortho")
    return np.fft.fft(wave / np.maximum(abs(wave), 1), axis=1, norm="ortho")


FAULTS = {
    "an offset": {"offset": 0.01},
    "another constellation": {"bits": 4},
    "turned points": {"send": lambda x: x * np.exp(0.25j * np.pi)},
    "a phase for each symbol": {"send": lambda x: x * np.exp(2j * np.arange(12))[:, None, None]},
    "Gaussian symbols": {"send": gaussian},
    "own subcarriers": {"send": lambda x: x * (np.arange(64)[:, None] % 2 == np.arange(2))},
    "6 dB louder": {"send": lambda x: x * [2, 1]},
    "6 dB quieter": {"send": lambda x: x * [0.5, 1]},
    "clipping": {"send": clipped},
}


def observed(burst):
    """The data symbols, with the true channel and the name QPSK, and their clean signal."""
    bins, a = burst.data[-1].nonzero()[0], burst.arguments
    observation = ua.Observation(
        a["samples"][2:],
        response=burst.response,
        pilots=a["pilots"][2:],
        data_subcarriers=bins,
        noise_power=burst.noise_power[0],
        adc_levels=a["adc_levels"],
    )
    return observation, burst.signal[2:, bins]


@pytest.mark.parametrize("adc_bits", [1, 3])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_observation_is_within_1_db_of_lmmse(fault, adc_bits):
    observation, truth = observed(Burst(adc_bits=adc_bits, **FAULTS[fault]))
    nmse = {n: distance_db(ua.load(n)(observation).signal.numpy(), truth) for n in GUARDED}
    linear = distance_db(ua.load("lmmse")(observation).signal.numpy(), truth)
    assert max(nmse.values()) < linear + 1, (nmse, linear)


@pytest.mark.parametrize("name", GUARDED)
@pytest.mark.parametrize("fault", list(FAULTS)[1:])
def test_a_wrong_slot_is_within_1_db_of_lmmse(fault, name):
    burst = Burst(**FAULTS[fault])
    slot = ua.Slot(**burst.arguments | {"constellation": "qpsk"})
    assert burst.nmse_db(ua.load(name)(slot)) < burst.nmse_db(ua.load("lmmse")(slot)) + 1


def test_without_the_guard_the_same_fault_misleads():
    observation, truth = observed(Burst(**FAULTS["turned points"]))
    bare, linear = (e(observation).signal for e in (without_guard(ua.load("ep")), ua.load("lmmse")))
    assert distance_db(bare.numpy(), truth) > distance_db(linear.numpy(), truth) + 5


@pytest.mark.parametrize("name", GUARDED)
@pytest.mark.parametrize("as_slot", [False, True])
def test_one_warning_names_the_user_who_strays_and_no_other(name, as_slot):
    burst = Burst(adc_bits=3, send=lambda x: np.where([False, True], gaussian(x), x))
    with pytest.warns(ModelMismatchWarning, match="of user 1 stray.*wrong constellation") as caught:
        estimate = ua.load(name)(ua.Slot(**burst.arguments) if as_slot else observed(burst)[0])
    assert sum(w.category is ModelMismatchWarning for w in caught) == 1
    right, wrong = estimate.distortion.reshape(-1, 2).mean(0)
    assert right < 0.01
    assert wrong > 0.2


@pytest.mark.parametrize("name", GUARDED)
def test_right_links_lose_little_and_get_no_warning(name):
    estimator, costs = ua.load(name), []
    for link in range(12):
        truth, heard, _ = draw_link(Stream.of("test", 1, link), slot=link % 4 == 0, wrong=False)
        (own, warned), (bare, _) = (
            run(e, truth, heard) for e in (estimator, without_guard(estimator))
        )
        assert not warned
        costs.append((own, bare))
    own, bare = 10 * np.log10((10 ** (np.array(costs) / 10)).sum(0))
    assert own < bare + 0.1
    assert np.median(np.diff(costs)) == 0


@pytest.mark.parametrize("true", [0.0, 0.03, 0.1])
def test_the_rule_finds_a_known_distortion(true):
    rng, qpsk = np.random.default_rng(0), constellation_named("qpsk")
    noise = rng.normal(size=(4000, 2)) @ [1, 1j] * ((true + 0.005) / 2) ** 0.5
    r = torch.tensor((1 - true) ** 0.5 * rng.choice(qpsk.points, 4000) + noise).view(1, 1, -1, 1)
    seen, delta = Message(r, torch.full_like(r.real, 0.005)), torch.zeros(1, 1, 1, 1)
    for _ in range(20):
        belief = symbols.posterior(distortion.to_points(seen, delta), qpsk)
        delta = distortion.learn(delta, seen, belief, 1.0)
    assert delta.item() == pytest.approx(true, rel=0.1, abs=1e-6)


@pytest.mark.parametrize("name", GUARDED)
def test_symbols_told_to_be_gaussian_get_no_warning_and_no_bits(name):
    burst = Burst(adc_bits=3, send=gaussian)
    slot = ua.Slot(**burst.arguments | {"constellation": "gaussian"})
    with warnings.catch_warnings(action="error", category=ModelMismatchWarning):
        estimate = ua.load(name)(slot)
    assert estimate.llr.shape == (12, 64, 2, 0)
    assert burst.nmse_db(estimate) < burst.nmse_db(ua.load("lmmse")(slot))
    assert distance_db(estimate.symbols.numpy()[:, USED], burst.sent[:, USED]) < -9
