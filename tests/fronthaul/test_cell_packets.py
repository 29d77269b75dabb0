"""Packets of version 3 carry the channel's change and the interference."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.estimators.bursts import Burst, distance_db
from tests.fronthaul.test_slot_packets import CODECS
from unfolded_admm.phy.observation import Evidence
from unfolded_admm.phy.slot import SlotEstimate

FIXTURE = Path(__file__).parent / "fixtures" / "packets_v3.npz"
FIELDS = "signal", "response_by_symbol", "variance", "interference"
NOISE = 1e-3


def cell(amplitude=2.0, **sizes):
    """A slot with a drifting channel and a neighbour, and an estimate that knows the truth."""
    burst, rng = Burst(**sizes), np.random.default_rng(5)
    burst.arguments["samples"] = burst.arguments["samples"].astype(complex)
    slot = ua.Slot(**burst.arguments)
    length, size, antennas = slot.samples.shape

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    terms = np.stack([burst.response, 0.4 * Burst(1, **sizes).response])
    weights = np.linspace(0, 1, length)[:, None, None] ** np.arange(2)[:, None] * np.ones(2) + 0j
    g, u = np.einsum("qmnk,sqk->smnk", terms, weights), amplitude * normal(antennas)
    of_data = np.einsum("smnk,smk->smn", g, burst.sent) + normal(length, size, 1) * u
    signal = of_data + np.einsum("smnk,smk->smn", g, burst.arguments["pilots"])
    noisy = signal + NOISE**0.5 * normal(*signal.shape)
    fields = {
        "signal": signal,
        "symbols": burst.sent,
        "llr": np.zeros(burst.bits.shape),
        "response": g[0],
        "noise_power": np.full(antennas, NOISE),
        "frequency_offset": np.array(0.0),
        "dc": np.zeros(antennas, complex),
        "response_error": np.zeros((antennas, 2)),
        "phases": np.zeros((length, 2)),
        "interference_power": np.tile(abs(u) ** 2, (size, 1)),
        "response_terms": terms,
        "response_weights": weights,
    }
    evidence = Evidence(torch.tensor(noisy), torch.tensor(np.full((length, 1, antennas), NOISE)))
    estimate = SlotEstimate(**{k: torch.tensor(v) for k, v in fields.items()}, evidence=evidence)
    return burst, slot, estimate, (g, u, of_data)


@pytest.mark.parametrize("name", CODECS)
def test_the_packet_carries_the_change_and_the_neighbour_within_the_rate(name):
    (burst, slot, estimate, (g, u, _)), codec = cell(), CODECS[name]
    packet, used = codec.encode(estimate, slot), burst.data.any(0)
    assert packet[0] >> 4 == 3
    assert len(packet) == codec.packet_bytes(slot)
    if codec.name != "bfp":
        assert len(packet) == np.ceil(2 * 4 * codec.bits * burst.data.sum() / 8) + 14
    report = codec.decode(packet, slot.frame)
    assert torch.equal(report.signal, codec(estimate, slot).signal)
    assert distance_db(report.response_by_symbol.numpy()[:, used], g[:, used]) < -18
    covariance = (report.interference @ report.interference.mH).numpy()[used].mean(0)
    assert distance_db(covariance, np.outer(u, u.conj())) < -15


def test_the_pilots_are_taken_out_with_the_changing_channel():
    burst, slot, estimate, (_, _, of_data) = cell()
    data = burst.data[..., None].repeat(2, -1)
    data[1, burst.data.any(0), 0] = True  # one user sends data on the other's pilots
    slot = ua.Slot(**burst.arguments | {"data": data})
    error = (ua.fronthaul.report(estimate, slot).signal.numpy() - of_data)[data.any(-1)]
    assert (abs(error) ** 2).mean() == pytest.approx(NOISE, rel=0.15)


def test_the_transform_codec_spends_bits_on_the_neighbour():
    burst, slot, estimate, (_, _, of_data) = cell(antennas=6)
    aware, unaware = (
        distance_db(CODECS["detection"](e, slot).signal.numpy()[burst.data], of_data[burst.data])
        for e in (estimate, replace(estimate, interference_power=None))
    )
    assert aware < min(-25, unaware - 10)


def test_an_estimate_without_the_new_fields_crosses_too():
    burst, slot, estimate, _ = cell(amplitude=0.0)
    bare = replace(estimate, interference_power=None, response_terms=None, response_weights=None)
    report, used = CODECS["lloyd_max"](bare, slot), burst.data.any(0)
    assert report.interference is None
    assert distance_db(report.response_by_symbol.numpy()[-1, used], burst.response[used]) < -18


def test_a_batch_may_hold_slots_with_and_without_interference():
    (burst, slot, loud, _), (_, _, quiet, _) = cell(), cell(amplitude=0.0)
    tensors = (k for k, v in vars(loud).items() if isinstance(v, torch.Tensor))
    both = SlotEstimate(
        **{k: torch.stack([getattr(quiet, k), getattr(loud, k)]) for k in tensors},
        evidence=Evidence(*map(torch.stack, zip(quiet.evidence, loud.evidence, strict=True))),
    )
    slots = ua.Slot(**burst.arguments | {"samples": slot.samples.expand(2, -1, -1, -1)})
    reports, alone = CODECS["detection"](both, slots), CODECS["detection"](loud, slot)
    assert not reports.interference[0].any()
    assert torch.equal(reports.interference[1], alone.interference)


@pytest.mark.parametrize("name", ["lloyd_max", "bfp", "detection"])
def test_stored_packets_of_version_3_still_decode(name):
    frame = ua.Slot(**Burst(symbols=5, antennas=2).arguments).frame
    with np.load(FIXTURE) as stored:
        report = CODECS[name].decode(stored[name].tobytes(), frame)
        for field in FIELDS:
            np.testing.assert_allclose(getattr(report, field), stored[f"{name}_{field}"], atol=1e-5)
