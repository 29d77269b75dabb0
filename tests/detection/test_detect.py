"""`ua.detect` on reports that are written out by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.estimators.bursts import Burst
from unfolded_admm.phy.report import Report


def network(aps, users=2, antennas=2, noise_power=0.5, error=0.0, bits=2):
    burst, rng = Burst(users=users, bits=bits, symbols=users + 4), np.random.default_rng(1)
    frame = ua.Slot(**burst.arguments).frame

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    def channel():
        return np.fft.fft(normal(8, antennas, users), 64, axis=0) / 8**0.5

    reports = []
    for _ in range(aps):
        g, phases = channel(), rng.normal(size=(len(burst.sent), users))
        signal = np.einsum("mnk,smk->smn", g, burst.sent * np.exp(1j * phases)[:, None])
        signal += noise_power**0.5 * normal(*signal.shape)
        variance = np.full(signal.shape, noise_power + users * error)
        fields = signal, g + error**0.5 * channel(), variance, phases, np.full(users, error)
        reports.append(Report(frame, *map(torch.tensor, fields)))
    return burst, reports


def error_rate(llr, burst):
    return ((llr.numpy() > 0) != burst.bits)[burst.data].mean()


def test_one_qpsk_user_gets_the_llrs_of_maximum_ratio_combining():
    burst, reports = network(3, users=1)
    matched = sum(
        (r.response[..., 0].conj() * r.signal / r.variance).sum(-1) * (-1j * r.phases).exp()
        for r in reports
    )
    expected = -2 * 2**0.5 * torch.view_as_real(matched) * torch.tensor(burst.data)[..., None]
    torch.testing.assert_close(ua.detect(reports)[:, :, 0], expected, atol=1e-6, rtol=1e-6)


def test_a_lost_report_costs_only_its_access_point():
    burst, (a, b, c) = network(3, noise_power=2.0)
    assert torch.equal(ua.detect([a, None, c]), ua.detect([a, c]))
    rates = [error_rate(ua.detect(reports), burst) for reports in ([a], [a, c], [a, b, c])]
    assert rates[0] > rates[1] > rates[2]


def test_iterations_and_a_prior_beat_the_linear_detector():
    burst, reports = network(2, users=4, noise_power=0.03, bits=4)
    linear = error_rate(ua.detect(reports, iterations=1), burst)
    assert error_rate(ua.detect(reports), burst) < 0.8 * linear
    prior = 5.0 * (2 * burst.bits - 1)
    assert error_rate(ua.detect(reports, prior, iterations=1), burst) < 0.2 * linear


def test_the_channels_are_refitted_as_far_as_their_error_allows():
    burst, reports = network(4, users=4, noise_power=0.1, error=0.15, bits=4)
    trusted = [replace(r, response_error=0 * r.response_error) for r in reports]
    assert error_rate(ua.detect(reports), burst) < 0.8 * error_rate(ua.detect(trusted), burst)


def test_what_is_no_list_of_one_slots_reports_is_named():
    (_, (a,)), (_, (other,)) = network(1), network(1, bits=4)
    for reports, message in (
        ([], "empty"),
        ([None], "all were lost"),
        (a, "Pass a list"),
        ([a, b"packet"], r"reports\[1\] is a bytes"),
        ([a, other], "another frame"),
    ):
        with pytest.raises(ValueError, match=message):
            ua.detect(reports)
