"""`ua.detect` beside undeclared users and on channels that change, against a receiver told both."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.detection.test_detect import error_rate, network
from tests.estimators.test_cell import draw


def normal(rng, *shape):
    return torch.tensor(rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5)


def with_neighbours(reports, count, amplitude=2.0):
    """The reports with a signal that all of them hear, and its columns [N, count] at each."""
    rng = np.random.default_rng(2)
    sent = normal(rng, *reports[0].signal.shape[:2], count)
    columns = [amplitude * normal(rng, r.signal.shape[-1], count) for r in reports]
    heard = [
        replace(r, signal=r.signal + sent @ u.T) for r, u in zip(reports, columns, strict=True)
    ]
    return heard, columns


def as_one(reports, columns):
    """One report with all antennas, which is told the interference."""
    terms = torch.cat([r.response_by_symbol for r in reports], -2)
    return replace(
        reports[0],
        signal=torch.cat([r.signal for r in reports], -1),
        variance=torch.cat([r.variance for r in reports], -1),
        response=terms[0] * (-1j * reports[0].phases[0]).exp(),
        response_terms=terms,
        response_weights=torch.eye(len(terms))[..., None].expand(-1, -1, terms.shape[-1]).to(terms),
        interference=torch.cat(columns).expand(64, -1, -1),
    )


def test_one_pass_is_the_interference_rejection_combiner():
    burst, reports = network(2, users=1)
    report = as_one(*with_neighbours(reports, 1))
    g, u = report.response_by_symbol.numpy()[..., 0], report.interference[0].numpy()
    inverse = np.linalg.inv(u @ u.conj().T + 0.5 * np.eye(4))
    matched = np.einsum("smi,ij,smj->sm", g.conj(), inverse, report.signal.numpy())
    expected = -2 * 2**0.5 * np.stack([matched.real, matched.imag], -1) * burst.data[..., None]
    np.testing.assert_allclose(ua.detect([report], iterations=1)[:, :, 0], expected, atol=1e-6)


@pytest.mark.parametrize("compiled", [False, True])
def test_neighbours_that_no_access_point_could_null_alone_are_rejected(compiled):
    burst, reports = network(5, noise_power=1.0)
    reports[0] = network(1, antennas=3, noise_power=1.0)[1][0]
    heard, columns = with_neighbours(reports, 3)
    told = error_rate(ua.detect([as_one(heard, columns)], iterations=1), burst)
    assert error_rate(ua.detect(heard, iterations=1), burst) > 0.1
    assert error_rate(ua.detect(heard, compiled=compiled), burst) < 2 * told + 0.01


def test_each_access_point_may_have_a_neighbour_of_its_own():
    burst, reports = network(12, antennas=3, noise_power=4.0)
    rng = np.random.default_rng(3)
    heard = [
        replace(r, signal=r.signal + 30 * normal(rng, 6, 64, 1) * normal(rng, 3)) for r in reports
    ]
    assert error_rate(ua.detect(heard), burst) < 0.06


def test_the_refit_follows_a_change_that_was_not_reported():
    burst, reports = network(4, noise_power=0.05, bits=4)
    rng, time = np.random.default_rng(4), torch.linspace(-1, 1, 6)[:, None, None]
    moved = []
    for r in reports:
        sent = torch.tensor(burst.sent) * (1j * r.phases).exp()[:, None]
        change = 0.6 * time * (sent @ normal(rng, 2, 2))
        errors = {"variance": r.variance + 0.4, "response_error": r.response_error + 0.2}
        moved.append(replace(r, signal=r.signal + change, **errors))
    trusted = [replace(r, response_error=0 * r.response_error) for r in moved]
    assert error_rate(ua.detect(moved), burst) < 0.9 * error_rate(ua.detect(trusted), burst)


def test_a_slot_gets_the_same_llrs_in_a_batch_as_alone():
    _, clean = network(3, error=0.02)
    heard, _ = with_neighbours(clean, 1)
    both = [
        replace(a, signal=torch.stack([a.signal, b.signal]))
        for a, b in zip(clean, heard, strict=True)
    ]
    alone = torch.stack([ua.detect(clean), ua.detect(heard)])
    torch.testing.assert_close(ua.detect(both), alone, atol=1e-2, rtol=1e-2)


def test_the_llrs_have_a_gradient():
    heard, _ = with_neighbours(network(2, error=0.02)[1], 1)
    signal = heard[0].signal.requires_grad_()
    ua.detect(heard).square().sum().backward()
    assert signal.grad.isfinite().all()
    assert signal.grad.any()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_simulated_neighbours_pass_the_packets_in_a_batch(dtype):
    drops = draw("scenario.aps=2 scenario.antennas=2 scenario.interferers=1")
    heard = drops.observe()
    frame = {name: getattr(heard.frame, name) for name in ("data", "constellation", "prefix")}
    frame["pilots"] = heard.frame.pilots.to(dtype)
    slot = ua.Slot(heard.samples.to(dtype), adc_levels=heard.adc_levels, **frame)
    estimate, codec = ua.load("lmmse")(slot), ua.codec("transform", bits=3, aim="detection")
    reports = [codec(estimate[:, ap], slot[:, ap]) for ap in range(2)]
    assert any(r.interference is not None for r in reports)
    assert all(r.response_terms is not None for r in reports)
    together = (drops.on_data(ua.detect(reports)[:, None] > 0) != drops.bits).double().mean()
    assert together < 0.5 * (drops.on_data(estimate.llr > 0) != drops.bits).double().mean()

    flipped = replace(reports[0], response=-reports[0].response)
    first = flipped.response_by_symbol[:, 0]
    assert (first - flipped.response).norm() < 0.2 * first.norm()
