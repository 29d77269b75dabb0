"""The burst search, on streams whose clock and carrier are simulated exactly."""

import warnings

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from benchmarks.streams import count_errors, disturbance, draw, find, frame_of
from unfolded_admm.commands import estimate


@pytest.mark.parametrize(("kind", "gap"), [("preamble", 0), ("dmrs", 0), ("dmrs", 700)])
@pytest.mark.parametrize("beside", ["nothing", "dc", "tone", "neighbour"])
def test_every_burst_is_found_with_its_offset(kind, gap, beside):
    rng, frame = np.random.default_rng(0), frame_of(kind, 14)
    offset = rng.uniform(1, 2) * (-1) ** len(beside)
    y, firsts, _ = draw(rng, frame, 4, 15, offset, gap=gap)
    found = find(y + disturbance(rng, beside, len(y)), frame, 4)
    assert count_errors(found, firsts, frame["prefix"]).tolist() == [0, 0]
    np.testing.assert_allclose([burst.offset for burst in found.found], offset, atol=0.2)


@pytest.mark.parametrize("offset", [-2.7, 3.5, 6.0])
def test_an_offset_beyond_the_range_is_named_unless_it_is_given(offset):
    frame = frame_of("dmrs", 14)
    y, firsts, _ = draw(np.random.default_rng(1), frame, 2, 10, offset)
    with pytest.warns(UserWarning, match=f"offset of .{abs(offset)} subcarriers lies beyond"):
        assert not count_errors(find(y, frame, 2), firsts, 18).any()
    with warnings.catch_warnings(action="error"):
        found = find(y, frame | {"frequency_offset": round(offset)}, 2)
    assert not count_errors(found, firsts, 18).any()


def test_other_pilots_on_the_same_few_bins_are_no_burst():
    rng, data = np.random.default_rng(2), np.zeros((8, 128), bool)
    data[1::2, 1:4] = True

    def frame():
        pilots = np.zeros((8, 128, 2), complex)
        pilots[::2, np.r_[-36:36:6], 0] = rng.choice([-1, 1], (4, 12, 2)) @ [1, 1j]
        return {"pilots": pilots, "data": data, "prefix": 9}

    frames = [frame() for _ in range(20)]
    y = np.concatenate([draw(rng, one, 1, 30)[0][:, :1] for one in frames])
    found = find(y, frames[3] | {"pilots": frames[3]["pilots"][..., :1]}, 3)
    assert [burst.start // (len(y) // 20) for burst in found.found] == [3]


@pytest.mark.parametrize(("kind", "ppm"), [("preamble", 20), ("preamble", -50), ("dmrs", 50)])
def test_a_long_burst_is_received_with_its_clock_offset(kind, ppm):
    frame = frame_of(kind, 400 if kind == "preamble" else 112)
    y, firsts, bits = draw(np.random.default_rng(3), frame, 1, 20, 1.5, ppm)
    found = find(y, frame, 3)
    assert not count_errors(found, firsts, frame["prefix"]).any()
    with torch.no_grad():
        result = ua.load("unfolded", compiled=True)(found.slot((0,)))
    assert result.clock_offset_ppm == pytest.approx(ppm, abs=1)
    assert result.frequency_offset == pytest.approx(1.5, abs=0.005)
    assert ((result.llr.numpy() > 0) != bits[0])[frame["data"]].mean() < 1e-3


def test_a_weak_burst_is_received_and_a_broken_one_is_reported(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = frame_of("preamble", 14)
    y, firsts, bits = draw(np.random.default_rng(4), frame, 3, 25, gap=400)
    y = (y * np.where(np.arange(len(y)) < firsts[2] - 200, 30, 1.5)[:, None]).round()
    y[firsts[0] + 500] = np.nan
    np.savez("in.npz", samples=y)
    np.savez("frame.npz", **frame)
    estimate.main(["in.npz", "--frame", "frame.npz", "-o", "out.npz"])
    assert f"NaN or infinity at sample {firsts[0] + 500}" in capsys.readouterr().err
    result = np.load("out.npz")
    np.testing.assert_allclose(result["burst_starts"], firsts[1:] - 4, atol=4)
    assert ((result["llr"] > 0) != bits[1:])[:, frame["data"]].mean() < 0.01
