"""The receivers on bursts whose truth is known outside the package."""

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.estimators.bursts import USED, Burst, distance_db
from tests.estimators.cases import assert_near
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.estimators import ExpectationPropagation
from unfolded_admm.estimators.base import NAMES
from unfolded_admm.estimators.inputs import problem
from unfolded_admm.phy import SlotEstimate
from unfolded_admm.simulation import Stream

pytestmark = pytest.mark.filterwarnings("ignore:This slot is outside")
JOINT = ["ep", "unfolded"]


def receive(name, burst, **changes):
    return ua.load(name)(ua.Slot(**burst.arguments | changes))


@pytest.mark.parametrize("name", NAMES)
def test_every_estimator_decodes_an_easy_slot(name):
    burst = Burst(adc_bits=3, bits=4, snr_db=25, users=1, offset=0.1)
    estimate = receive(name, burst)
    assert isinstance(estimate, SlotEstimate)
    assert burst.bit_error_rate(estimate) < 0.005
    assert burst.nmse_db(estimate) < -12
    assert estimate.llr.shape == (12, 64, 1, 4)
    assert not estimate.llr[~burst.data].any()
    assert not estimate.symbols[~burst.data].any()
    assert distance_db(estimate.symbols.numpy(), burst.sent) < -12
    assert distance_db(estimate.response.numpy()[USED], burst.response[USED]) < -12
    assert estimate.frequency_offset == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize("name", JOINT)
@pytest.mark.parametrize("pattern", ["turns", "symbol", "bins"])
@pytest.mark.parametrize("offset", [-0.25, 0.03])
def test_the_joint_loop_finds_the_offset_and_beats_the_linear_receiver(name, pattern, offset):
    burst = Burst(seed=1, pattern=pattern, offset=offset)
    ours, linear = receive(name, burst), receive("lmmse", burst)
    assert burst.nmse_db(ours) < min(burst.nmse_db(linear) - 8, -23)
    assert burst.bit_error_rate(ours) <= burst.bit_error_rate(linear) / 2  # a few bits
    assert ours.frequency_offset == pytest.approx(offset, abs=0.001)
    assert distance_db(ours.response.numpy()[USED], burst.response[USED]) < -22


@pytest.mark.parametrize("name", JOINT)
def test_one_pilot_symbol_on_a_short_dft_keeps_the_lock(name):
    for seed in range(8):
        burst = Burst(seed, pattern="symbol", offset=0.03 + 0.02 * seed)
        assert burst.nmse_db(receive(name, burst)) < -25


@pytest.mark.parametrize("name", JOINT)
def test_users_with_their_own_oscillators_are_followed(name):
    # Over the burst they turn by 270° against each other.
    burst = Burst(seed=1, symbols=30, offset=0.1, own_offsets=[-0.01, 0.01], adc_bits=1)
    assert burst.bit_error_rate(receive(name, burst)) < 0.005


@pytest.mark.parametrize("name", JOINT)
def test_each_antennas_noise_is_learned(name):
    burst = Burst(seed=3, symbols=24, adc_bits=3, noise_gains=np.array([1, 2, 4, 8]))
    np.testing.assert_allclose(receive(name, burst).noise_power, burst.noise_power, rtol=0.25)


@pytest.mark.parametrize("name", JOINT)
def test_at_one_bit_the_input_power_sets_the_level(name):
    burst = Burst(seed=4, adc_bits=1, users=1)
    signs = np.sign(burst.arguments["samples"].view(np.float32)).view(np.complex64)
    told = receive(name, burst, samples=signs, adc_levels=[-1, 1], input_power=burst.input_power)
    assert burst.nmse_db(told) < min(burst.nmse_db(receive(name, burst)) - 3, -20)


@pytest.mark.parametrize("knows_noise", [False, True])
def test_at_one_bit_the_noise_tells_the_antennas_levels_apart(knows_noise):
    burst = Burst(seed=4, adc_bits=1, users=1, snr_db=8, symbols=24)
    same_levels = receive("ep", burst, input_power=burst.input_power.mean())
    found = receive("ep", burst, noise_power=burst.noise_power if knows_noise else None)
    assert burst.nmse_db(found) < burst.nmse_db(same_levels) - 2


@pytest.mark.parametrize("name", ["lmmse", "ep"])
def test_the_evidence_has_the_variance_that_it_states(name):
    burst = Burst(seed=5, offset=0.2)
    signal, variance = receive(name, burst).evidence
    ratio = abs(signal.numpy() - burst.signal) ** 2 / variance.numpy()
    assert ratio.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["lmmse", "ep", "unfolded"])
def test_the_llrs_foretell_the_bit_errors(name):
    burst = Burst(seed=6, symbols=30, bits=4, snr_db=10, adc_bits=3)
    estimate = receive(name, burst)
    foretold = (-estimate.llr[burst.data].abs()).sigmoid().mean().item()
    assert foretold == pytest.approx(burst.bit_error_rate(estimate), rel=0.3)


def test_a_slot_with_a_known_channel_is_as_good_as_its_observations():
    losses = []
    for seed in range(5, 11):
        burst = Burst(seed=seed, pattern="symbol", bits=4)
        arguments, known = burst.arguments, {"response": burst.response, "noise_power": 0.01}
        observation = ua.Observation(
            arguments["samples"][3:],
            data_subcarriers=USED,
            **{key: arguments[key] for key in ("adc_levels", "constellation")},
            **known,
        )
        truth = burst.signal[3:, USED]
        of_slot = receive("ep", burst, pilots=0 * arguments["pilots"], data=burst.data, **known)
        alone = distance_db(ua.load("ep")(observation).signal.numpy(), truth)
        losses.append(distance_db(of_slot.signal.numpy()[3:, USED], truth) - alone)
    assert np.mean(losses) < 0.1
    assert max(losses) < 1


def test_few_paths_on_a_line_of_antennas_are_estimated_better_than_by_delay_alone():
    small = ["scenario=nr_slot", "channel=multipath", "scenario.symbols=4", "scenario.users=1"]
    drops = simulator_from(compose("evaluate", small)).draw_slots(2, Stream.of("test", 0))
    errors = [
        (model(drops.observe()).signal - drops.spectrum).norm()
        for settings in ({}, {"path_odds": 1e-9})
        for model in [ExpectationPropagation(on_slots=settings, channel="joint")]
    ]
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.parametrize("name", ["lmmse", "classical", "ep", "unfolded"])
def test_batch_mates_chunks_and_units_do_not_matter(name, monkeypatch):
    bursts = [Burst(seed, symbols=5, offset=0.05 * seed, adc_bits=3).arguments for seed in range(2)]
    both = {key: np.stack([b[key] for b in bursts])[:, None] for key in ("samples", "pilots")}
    both["samples"] = both["samples"].astype(complex)
    both["adc_levels"] = np.stack([b["adc_levels"] for b in bursts])[:, None, None]
    model, slot = ua.load(name), ua.Slot(**bursts[0] | both)
    model = model.truncated(5) if hasattr(model, "truncated") else model
    whole = model(slot)
    assert (whole.signal.dtype, whole.frequency_offset.shape) == (torch.complex128, (2, 1))
    assert_near(model(slot[1, 0]).llr, whole.llr[1, 0], 1e-6)
    monkeypatch.setattr(problem, "_CHUNK_VALUES", 1)
    small = both | {key: 1e-6 * both[key] for key in ("samples", "adc_levels")}
    scaled = model(ua.Slot(**bursts[0] | small))
    assert_near(1e6 * scaled.signal, whole.signal, 1e-6)
    assert_near(1e12 * scaled.noise_power, whole.noise_power, 1e-6)


@pytest.mark.parametrize("name", ["lmmse", "classical", "ep", "unfolded"])
@pytest.mark.parametrize(
    "fault", ["only noise", "one level", "no noise", "no channel", "one antenna"]
)
@pytest.mark.parametrize("adc_bits", [1, 3])
def test_degenerate_slots_give_finite_output(name, fault, adc_bits):
    burst = Burst(symbols=4, adc_bits=adc_bits, snr_db=-40 if fault == "only noise" else 60)
    samples = burst.arguments["samples"]
    changes = {
        "one level": {"samples": np.full_like(samples, samples[0, 0, 0])},
        "no noise": {"noise_power": 0.0},
        "no channel": {"response": 0 * burst.response},
        "one antenna": {"samples": samples[..., :1]},
    }
    estimate = receive(name, burst, **changes.get(fault, {}))
    for field in "signal", "symbols", "llr", "response", "noise_power", "frequency_offset":
        assert getattr(estimate, field).isfinite().all(), field


def test_windows_may_start_anywhere():
    burst, kept = Burst(seed=8, offset=0.13), [0, 1, 2, 5, 6, 11]
    cut = {key: burst.arguments[key][kept] for key in ("samples", "pilots", "data")}
    estimate = receive("ep", burst, starts=1000 + 80 * np.array(kept), **cut)
    assert distance_db(estimate.signal.numpy(), burst.signal[kept]) < -20


def test_delays_may_start_before_zero():
    burst = Burst(seed=9, delays=(-3.5, 0.0, 2.2))
    assert burst.nmse_db(receive("ep", burst, delays=(-5, 5))) < -22


def test_the_trace_ends_in_the_estimate():
    model, slot = ua.load("unfolded"), ua.Slot(**Burst(symbols=4).arguments)
    model.convergence = 0  # the trace has no early stop
    trace = model.trace(slot)
    assert_near(trace[-1], model(slot).signal, 1e-6)
    assert_near(trace[2], model.truncated(3)(slot).signal, 1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_a_bare_tensor_is_refused_by_name(name):
    with pytest.raises(ValueError, match="a Slot or an Observation, not a Tensor"):
        ua.load(name)(torch.ones(4, 64, 2))
