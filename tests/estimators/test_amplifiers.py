import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.small_slots import drawn
from unfolded_admm import fronthaul
from unfolded_admm.estimators import ExpectationPropagation
from unfolded_admm.estimators.blocks import amplifiers
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.spreading import NO_SPREADING
from unfolded_admm.simulation import Stream

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRIVEN = {
    "amplifier_kind": "handset",
    "amplifier_backoff_db": 3.0,
    "constellation": "64qam",
    "adc_bits": 5,
    "snr_db": 28,
}


def receiver(on, name="unfolded"):
    model = ua.load(name, compiled=True)
    model.amplifiers = on
    return model


def errors(llr, drops):
    return ((drops.on_data(llr) > 0) != drops.bits).float().mean().item()


def test_the_terms_posterior_means_are_those_of_monte_carlo():
    stream, bins = Stream.of("validation", 0), torch.arange(-8, 8) % 64
    layout = amplifiers.Layout.of(torch.ones(1, 16, 1), bins, 64, NO_SPREADING)
    mean = 0.8 * stream.complex_normal(1, 1, 16, 1)
    no_pilots = torch.zeros(1, 1, 64, 1, dtype=torch.cfloat)
    found, _ = amplifiers.basis(layout, no_pilots, Message(mean, torch.full_like(mean.real, 0.2)))
    grid = np.zeros((40_000, 64), complex)
    grid[:, bins] = (mean + 0.2**0.5 * stream.complex_normal(40_000, 1, 16, 1)).flatten(1)
    s = np.fft.ifft(grid) * 64 / 4
    power = abs(s) ** 2
    terms = s * (power - 2) / 2**0.5, s * (power**2 - 6 * power + 6) / 12**0.5
    expected = np.fft.fft(np.mean(terms, 1)) * 4 / 64
    np.testing.assert_allclose(found.flatten(1), expected, atol=0.03)


@pytest.mark.parametrize("name", ["unfolded", "ep"])
@pytest.mark.parametrize(
    "more",
    [{}, {"data_subcarriers": 60}, {"dft_spread": True, "dft_spread_known": True}],
    ids=["half the band", "a full band", "DFT-spread"],
)
def test_cancelling_the_distortion_halves_the_errors(name, more):
    drops = drawn(4, **DRIVEN | {"amplifier_backoff_db": 1.0} | more)
    off, on = (receiver(flag, name)(drops.observe()) for flag in (False, True))
    assert errors(on.llr, drops) < 0.5 * errors(off.llr, drops)
    assert off.amplifier_distortion is None
    assert on.amplifier_distortion.shape == (4, 1, 2)


def test_the_estimate_gives_the_squared_evm_of_what_was_sent():
    drops = drawn(4, **DRIVEN | {"amplifier_kind": "sampled", "data_subcarriers": 24})
    clean = drawn(4, **DRIVEN | {"amplifier_backoff_db": None, "data_subcarriers": 24})
    sent, linear = (
        d.on_data(
            torch.linalg.lstsq(d.response[:, :, None], d.spectrum[..., None]).solution[..., 0]
        )
        for d in (drops, clean)
    )
    gain = (sent * linear.conj()).sum(2, True) / linear.abs().square().sum(2, True)
    expected = (sent / gain - linear).abs().square().mean(2)
    found = receiver(True)(drops.observe()).amplifier_distortion
    np.testing.assert_allclose(found, expected, rtol=0.25)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"adc_bits": 1, "users": 1, "antennas": 1, "snr_db": 25},
        {"dft_spread": True, "dft_spread_known": True},
    ],
)
def test_linear_amplifiers_cost_nothing(more):
    slot = drawn(4, **more).observe()
    on = receiver(True)(slot)
    assert not on.amplifier_distortion.any()
    assert torch.equal(on.llr, receiver(False)(slot).llr)


def test_a_slots_result_does_not_depend_on_the_amplifiers_of_its_batch():
    slots = [drawn(1, **DRIVEN | {"amplifier_backoff_db": b}).observe()[0, 0] for b in (2.0, None)]
    together = receiver(True)(ua.collate(slots))
    assert together.amplifier_distortion.any(-1).tolist() == [True, False]
    for index, slot in enumerate(slots):
        alone = receiver(True)(slot).signal
        assert (together.signal[index] - alone).norm() < 2e-3 * alone.norm()


def test_each_of_the_weights_gets_a_gradient():
    drops, model = drawn(1, **DRIVEN), ua.UnfoldedADMM(5)
    ua.losses.bits(model(drops.observe()), drops.observe(), drops.sent_bits).backward()
    assert all(w.grad.isfinite().all() and w.grad.all() for w in model.amplifier_stage.parameters())


@pytest.mark.parametrize("kind", [ua.UnfoldedADMM, ExpectationPropagation])
@pytest.mark.parametrize("on", [False, True])
def test_the_switch_is_stored_and_cut_with_the_model(tmp_path, kind, on):
    model = kind(6)
    assert model.amplifiers is True
    model.amplifiers = on
    ua.save(model.truncated(4), tmp_path / "model.pt")
    assert ua.load(tmp_path / "model.pt").amplifiers is on


def test_switching_off_and_on_keeps_the_learned_weights():
    model = ua.load("unfolded")
    learned = model.amplifier_stage.log_doubt.clone()
    model.amplifiers = False
    assert not any("amplifier" in name for name in model.state_dict())
    model.amplifiers = True
    assert torch.equal(model.amplifier_stage.log_doubt, learned)
    assert len(learned.unique()) > 10


@pytest.mark.parametrize("send", [fronthaul.report, ua.codec("transform", bits=5)])
def test_the_central_unit_cancels_what_all_access_points_hear(send):
    drops = drawn(2, aps=3, antennas=2, **DRIVEN)
    slot = drops.observe()
    estimate = receiver(True)(slot)
    reports = [send(estimate[:, ap], slot[:, ap]) for ap in range(3)]
    off, on = (
        errors(ua.detect(reports, amplifiers=flag)[:, None], drops) for flag in (False, True)
    )
    assert on < 0.3 * off
