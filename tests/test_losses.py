import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import unfolded_admm as ua
from tests.small_slots import drawn
from unfolded_admm.simulation import Simulator, Stream


@pytest.fixture(scope="module")
def received():
    drops = drawn()
    return drops, drops.observe(), ua.load("unfolded").truncated(3)(drops.observe())


def test_the_nmse_is_that_of_the_data_bins_in_each_items_own_units(received):
    drops, slot, estimate = received
    wrong = drops.spectrum * torch.tensor([1.1, 1.1]).view(2, 1, 1, 1, 1)
    wrong[:, :, ~drops.data] = 1e3
    loss = ua.losses.nmse(replace(estimate, signal=wrong), slot, drops.spectrum)
    assert loss.item() == pytest.approx(0.01, rel=1e-3)
    known = Simulator().draw(3, Stream.of("validation", 0))
    loss = ua.losses.nmse(ua.Estimate(0.5 * known.signal), known.observe(), known.signal)
    assert loss.item() == pytest.approx(0.25)


def test_the_bits_loss_is_the_cross_entropy_of_the_data_alone(received):
    drops, slot, estimate = received
    llr = (2.0 * drops.sent_bits - 1) * math.log(3)  # each bit has the probability 3 / 4
    llr[:, :, ~drops.data] = 50
    loss = ua.losses.bits(replace(estimate, llr=llr), slot, drops.sent_bits)
    assert loss.item() == pytest.approx(math.log2(4 / 3))


def test_the_samples_loss_is_the_gaussians_mass_between_the_thresholds(received):
    _, slot, estimate = received
    slot, estimate = slot[0, 0], estimate[0, 0]
    edges = np.r_[-np.inf, slot.adc_thresholds[0], np.inf]
    mean = torch.view_as_real(estimate.prediction.mean).double().numpy()
    deviation = (estimate.prediction.variance[..., None] / 2).sqrt().numpy()
    low, high = (norm.cdf(edges[slot.cells.numpy() + up], mean, deviation) for up in (0, 1))
    expected = -np.log2(high - low).sum(-1).mean()
    assert ua.losses.samples(estimate, slot).item() == pytest.approx(expected, rel=1e-3)


def test_a_wrong_truth_is_named(received):
    drops, slot, estimate = received
    with pytest.raises(ValueError, match=r"sent_bits has the shape .* estimate\.llr"):
        ua.losses.bits(estimate, slot, drops.bits)
    with pytest.raises(ValueError, match="other values than 0 and 1"):
        ua.losses.bits(estimate, slot, 2.0 * drops.sent_bits - 1)
    with pytest.raises(ValueError, match="predicts no samples"):
        ua.losses.samples(ua.load("lmmse")(slot), slot)
