import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from unfolded_admm import Observation
from unfolded_admm.detection import Calibrator, Network, expectation_propagation, lmmse
from unfolded_admm.phy.constellations import NAMES, constellation_named


class Case:
    """L access points on Rayleigh channels, with unequal noise powers."""

    def __init__(self, aps, antennas, users, name="qpsk", noise=0.5, size=200, seed=0, gains=1.0):
        self.rng = np.random.default_rng(seed)
        self.points = np.array(constellation_named(name).points)
        self.response = self.normal(aps, size, antennas, users) * gains
        self.noise = noise * self.rng.uniform(0.5, 2, aps)
        labels = self.rng.integers(len(self.points), size=(size, users))
        self.bits = self.bits_of(labels)
        self.symbols = self.points[labels]
        self.clean = np.einsum("ldnk,dk->ldn", self.response, self.symbols)
        self.signal = self.clean + np.sqrt(self.noise)[:, None, None] * self.normal(
            *self.clean.shape
        )
        self.link = Observation(
            np.full((size, antennas), 1 + 1j),
            response=self.response,
            data_subcarriers=np.arange(size),
            noise_power=self.noise,
            adc_levels=[-1, 1],
            constellation=name,
        ).link
        self.network = Network(self.link, ap_axis=0)
        self.statistics = self.network.combine(self.signal)

    def normal(self, *shape):
        return (self.rng.normal(size=shape) + 1j * self.rng.normal(size=shape)) / np.sqrt(2)

    def bits_of(self, labels):
        return labels[..., None] >> np.arange(int(np.log2(len(self.points))))[::-1] & 1

    def exhaustive(self):
        users = self.response.shape[-1]
        labels = np.array(list(itertools.product(range(len(self.points)), repeat=users)))
        miss = self.signal[..., None] - self.response @ self.points[labels].T
        score = -(abs(miss) ** 2 / self.noise[:, None, None, None]).sum((0, 2))[..., None, None]
        bits = self.bits_of(labels)
        zero, one = (logsumexp(np.where(bits == bit, score, -np.inf), axis=1) for bit in (0, 1))
        return zero - one

    def errors(self, ratios):
        return ((np.asarray(ratios) < 0) != self.bits).sum()


@pytest.mark.parametrize("detector", [lmmse, expectation_propagation])
@pytest.mark.parametrize("name", NAMES)
def test_one_user_gets_the_exact_ratios(detector, name):
    case = Case(3, 2, 1, name, size=20)
    np.testing.assert_allclose(detector(case.statistics), case.exhaustive(), atol=1e-6)


def test_lmmse_is_the_textbook_filter_on_all_antennas_stacked():
    case = Case(3, 2, 4, size=5)
    for d in range(5):
        h, y = case.response[:, d].reshape(6, 4), case.signal[:, d].ravel()
        for k in range(4):
            others = np.delete(h, k, 1)
            interference = others @ others.conj().T + np.diag(case.noise.repeat(2))
            z = h[:, k].conj() @ np.linalg.solve(interference, y)
            expected = 2 * np.sqrt(2) * np.array([z.real, z.imag])
            np.testing.assert_allclose(lmmse(case.statistics)[d, k], expected, atol=1e-9)


@pytest.mark.parametrize(("name", "users", "noise"), [("qpsk", 4, 1.0), ("16qam", 2, 0.5)])
def test_the_detectors_agree_with_exhaustive_search(name, users, noise):
    case = Case(3, 2, users, name, noise, size=800)
    exact = case.exhaustive()
    linear, iterative = lmmse(case.statistics), expectation_propagation(case.statistics)

    def probability_gap(ratios):
        return (ratios.sigmoid() - torch.from_numpy(exact).sigmoid()).abs().mean()

    assert case.errors(exact) > 100
    assert np.mean((linear.numpy() < 0) == (exact < 0)) > 0.95
    assert np.mean((iterative.numpy() < 0) == (exact < 0)) > 0.98
    assert probability_gap(iterative) < probability_gap(linear)
    assert case.errors(iterative) < 1.15 * case.errors(exact)


@pytest.mark.parametrize("detector", [lmmse, expectation_propagation])
def test_extreme_users_stay_finite(detector):
    case = Case(2, 2, 4, noise=0.0, gains=np.array([1, 1e-2, 1e-3, 0]))
    ratios = detector(case.statistics)
    assert ratios.isfinite().all()
    assert ((ratios[:, :3].numpy() < 0) == case.bits[:, :3]).all()
    assert ratios[:, 3].abs().max() < 1e-6


def test_batch_axes_broadcast_around_the_access_points():
    case = Case(3, 2, 2, size=4)
    signals = np.stack([case.signal, -case.signal])
    ratios = lmmse(case.network.combine(signals))
    torch.testing.assert_close(ratios[0], lmmse(case.statistics))
    torch.testing.assert_close(ratios[1], -ratios[0])
    shared = Network(case.link[:1], ap_axis=0)
    torch.testing.assert_close(
        shared.combine(case.signal).gram, 3 * shared.combine(case.signal[:1]).gram
    )


def test_calibration_recovers_the_ratios_of_a_chain_with_known_gain_and_error():
    def through_chain(case):
        error = 0.1 * (abs(case.response) ** 2).sum(-1).mean((1, 2), keepdims=True)
        return 0.6 * case.clean + np.sqrt(error) * case.normal(*case.clean.shape), error

    gains = np.logspace(0, 1.5, 8)[:, None, None, None]
    calibrator = Calibrator()
    for seed in range(1, 5):
        case = Case(8, 2, 4, size=500, seed=seed, gains=gains)
        calibrator.add(case.network, through_chain(case)[0], torch.from_numpy(case.symbols))
    case = Case(8, 2, 4, gains=gains)
    signal, error = through_chain(case)
    known = case.network.combine(signal, 0.6, torch.from_numpy(error / case.noise[:, None, None]))
    learned = calibrator.result().combine(case.network, signal)
    assert (lmmse(learned) - lmmse(known)).norm() < 0.08 * lmmse(known).norm()


def test_wrong_inputs_are_named():
    case = Case(3, 2, 2, size=4)
    for call, message in (
        (lambda: Network(case.link[0], ap_axis=0), "ap_axis is 0"),
        (lambda: case.network.combine(case.signal[..., :1]), "signal has shape"),
        (lambda: case.network.combine(case.signal[:2]), "do not broadcast"),
        (lambda: case.network.combine(case.signal, error=0.0), "error"),
        (lambda: expectation_propagation(case.statistics, 0), "iterations is 0"),
        (lambda: Calibrator().result(), "no draws"),
        (lambda: Calibrator().add(case.network, case.signal, case.symbols.T), "symbols has shape"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
