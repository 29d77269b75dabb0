"""LLRs, a decoder's prior, and a decoder between the layers."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import unfolded_admm as ua
from tests.estimators.bursts import Burst, modulate
from unfolded_admm.estimators.blocks import symbols
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.phy.constellations import constellation_named


@pytest.mark.parametrize(("name", "width"), [("qpsk", 2), ("16qam", 4), ("64qam", 6)])
def test_llrs_and_moments_under_a_prior_are_those_of_enumeration(name, width):
    rng = np.random.default_rng(width)
    r, v = rng.normal(size=(30, 3, 2)) @ [1, 1j], rng.uniform(0.05, 1, (30, 3))
    prior = 3 * rng.normal(size=(30, 3, width))
    labels = np.array(list(itertools.product([0, 1], repeat=width)))
    points = modulate(labels)
    logits = -(abs(r[..., None] - points) ** 2) / v[..., None] + prior @ labels.T
    ratios = [
        logsumexp(logits[..., b == 1], -1) - logsumexp(logits[..., b == 0], -1) for b in labels.T
    ]
    chance = np.exp(logits - logsumexp(logits, -1, keepdims=True))

    given = (
        Message(torch.tensor(r), torch.tensor(v)),
        constellation_named(name),
        torch.tensor(prior),
    )
    np.testing.assert_allclose(symbols.llr(*given), np.stack(ratios, -1) - prior, atol=1e-9)
    mean, variance = symbols.posterior(*given)
    np.testing.assert_allclose(mean, chance @ points, atol=1e-9)
    np.testing.assert_allclose(variance + abs(mean) ** 2, chance @ abs(points) ** 2, atol=1e-9)


def test_the_hedge_mixes_the_two_detectors_chances_for_a_user_with_bits_in_doubt():
    linear = torch.randn(2000, 2, 4, dtype=torch.double, generator=torch.Generator().manual_seed(0))
    own = torch.stack([3 * linear[:, 0], 20 * linear[:, 1].sign()], 1)
    chance = symbols.llr_mixture(own, linear).sigmoid()
    np.testing.assert_allclose(chance[:, 0], (0.85 * own.sigmoid() + 0.15 * linear.sigmoid())[:, 0])
    assert torch.minimum(chance, 1 - chance)[:, 1].sum() < 1


@pytest.mark.parametrize("adc_bits", [1, 2])
def test_the_llrs_need_no_factor(adc_bits):
    bursts = [Burst(seed, adc_bits=adc_bits, snr_db=8, bits=4) for seed in range(6)]
    model = ua.load("unfolded")
    agreeing = np.concatenate(
        [(model(ua.Slot(**b.arguments)).llr.numpy() * (2 * b.bits - 1))[b.data] for b in bursts]
    )
    best = minimize_scalar(lambda f: np.logaddexp(0, -f * agreeing).mean(), bounds=(0.1, 10))
    assert 0.8 < best.x < 1.25


@pytest.fixture(scope="module")
def hard():
    return Burst(antennas=2, users=3, snr_db=12, bits=4, symbols=8)


@pytest.mark.parametrize("name", ["lmmse", "ep", "unfolded"])
def test_knowing_the_other_users_bits_helps_the_last(hard, name):
    prior = np.where(hard.bits, np.inf, -np.inf)
    prior[:, :, 0] = 0
    slot, model = ua.Slot(**hard.arguments), ua.load(name)
    errors = [
        ((model(s).llr.numpy() > 0) != hard.bits)[hard.data][:, 0].mean()
        for s in (slot, slot.with_prior(prior))
    ]
    assert errors[1] < 0.8 * errors[0]


def test_a_prior_of_zeros_changes_nothing_and_a_bits_own_prior_is_left_out():
    burst, model = Burst(users=1, snr_db=0), ua.load("lmmse")
    plain = model(ua.Slot(**burst.arguments)).llr
    for prior in 0 * plain, torch.full_like(plain, 4.0):
        # One QPSK user's bits tell nothing of each other.
        llr = model(ua.Slot(**burst.arguments, prior=prior)).llr
        torch.testing.assert_close(llr, plain, atol=0.02, rtol=0.02)


def test_a_decoder_runs_between_the_layers_and_its_word_counts(hard):
    slot, model, seen = ua.Slot(**hard.arguments), ua.load("unfolded"), []

    def genie(llr):
        seen.append(llr.shape)
        return torch.tensor(6.0 * (2 * hard.bits - 1))[None]

    helped = model(slot, decoder=genie, every=5)
    assert seen == [(1, 8, 64, 3, 4)] * 3
    assert hard.nmse_db(helped) < hard.nmse_db(model(slot)) - 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.with_prior(np.zeros((8, 64, 3, 2))), r"needs \[..., S, M, K, B\]"),
        (lambda s: s.with_prior(np.zeros((8, 64, 3, 4), bool)), "holds bits"),
        (lambda s: s.with_prior(np.full((8, 64, 3, 4), np.nan)), "prior"),
        (lambda s: ua.load("ep")(s, decoder=lambda llr: llr[0]), "decoder gave"),
        (lambda s: ua.load("ep")(s, decoder=lambda llr: (llr > 0).float()), "gave bits"),
        (lambda s: ua.load("ep")(s, decoder="ldpc"), "must be a function"),
        (lambda s: ua.load("ep")(s, decoder=lambda llr: llr, every=0), "every"),
    ],
)
def test_a_wrong_prior_or_decoder_is_named(hard, call, message):
    with pytest.raises(ValueError, match=message):
        call(ua.Slot(**hard.arguments))
