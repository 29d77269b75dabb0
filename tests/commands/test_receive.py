"""`unfolded-admm estimate` on slots and on streams."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
import torch

import unfolded_admm as ua
from examples.over_the_air import DATA, PILOTS, STARTS
from tests.estimators.bursts import Burst, distance_db, modulate
from unfolded_admm.captures import bursts
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.slots import SavedSlots
from unfolded_admm.commands import estimate, receive

FRAME = Path(__file__).parents[2] / "examples" / "ieee80211a_grid.yaml"
LENGTH = STARTS[-1] + 64


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("frame.yaml").write_bytes(FRAME.read_bytes())


def run(line, estimator="lmmse"):
    estimate.main(["--estimator", estimator, "-o", "out.npz", "--force", *line.split()])
    return dict(np.load("out.npz"))


def refusal(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(line)
    assert not Path("out.npz").exists()
    return capsys.readouterr().err


def stream(firsts, length, antennas=4, snr_db=20, offset=0.1, seed=0):
    """Bursts of the example's frame, whose windows start at `firsts`, and their bits."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    bits = rng.integers(2, size=(len(firsts), 50, 64, 2, 2))
    sent = np.zeros((length + 2 * LENGTH, 2), complex)
    for first, x in zip(firsts, modulate(bits) * DATA[..., None] + PILOTS, strict=True):
        for start, gap, wave in zip(
            STARTS,
            np.diff(STARTS, prepend=-96) - 64,
            np.fft.ifft(x, axis=1, norm="ortho"),
            strict=True,
        ):
            sent[LENGTH + first + start + np.arange(-gap, 64)] = wave[np.arange(-gap, 64)]
    taps = normal(3, 2, antennas) * np.array([0.6, 0.3, 0.2])[:, None, None]
    y = sum(np.roll(sent, delay, 0) @ tap for delay, tap in enumerate(taps))[LENGTH:-LENGTH]
    y = y * np.exp(2j * np.pi * offset * np.arange(length) / 64)[:, None]
    return (y + 10 ** (-snr_db / 20) * normal(*y.shape)).astype(np.complex64), bits


def bit_error_rate(result, bits):
    return ((result["llr"] > 0) != bits)[:, DATA].mean()


def test_a_saved_slot_gives_every_field_of_the_estimate(capsys):
    burst = Burst(offset=0.1, snr_db=12, adc_bits=3)
    np.savez("in.npz", **burst.arguments)
    result, direct = run("in.npz", "ep"), ua.load("ep", compiled=True)(ua.Slot(**burst.arguments))
    left_out = "evidence", "response_terms", "response_weights", "prediction"
    fields = {k: v for k, v in vars(direct).items() if k not in left_out and v is not None}
    fields["response_by_symbol"] = direct.response_by_symbol
    assert not set(left_out) & set(result)
    fields |= {f"evidence_{k}": v for k, v in direct.evidence._asdict().items()}
    for name, value in fields.items():
        np.testing.assert_array_equal(result[name], value, name)
    snr = (abs(burst.response[burst.data[-1]]) ** 2).mean((0, 1)) / burst.noise_power[0]
    np.testing.assert_allclose(result["snr_db"], 10 * np.log10(snr), atol=0.7)
    said = capsys.readouterr().out
    assert f"frequency offset {direct.frequency_offset:+.4f}" in said
    assert f"user 1: SNR {result['snr_db'][1]:.1f} dB, distortion 0.000" in said


@pytest.mark.parametrize(("antennas", "users"), [(1, 1), (3, 2)])
def test_a_slot_as_matlab_saves_it_gives_the_same(antennas, users):
    a = Burst(antennas=antennas, users=users).arguments
    a |= {"starts": 80 * np.arange(12), "noise_power": np.full(antennas, 0.01), "delays": [0, 12]}
    np.savez("in.npz", **a)
    saved = {k: np.squeeze(v) for k, v in a.items()} | {"prefix": 16.0, "constellation": "QPSK"}
    scipy.io.savemat("in.mat", {"slot": saved}, oned_as="column")
    np.testing.assert_equal(run("in.mat"), run("in.npz"))


def run_with(monkeypatch, line, **fields):
    """Run the command with an estimator whose estimate has `fields`."""
    lmmse = ua.load("lmmse")
    monkeypatch.setattr(estimate, "load", lambda *_, **__: lambda s: replace(lmmse(s), **fields))
    np.savez("in.npz", **Burst().arguments)
    return run(line)


def test_interference_and_the_channels_change_are_reported_and_drawn(monkeypatch, capsys):
    used = Burst().data.any(0) | Burst().arguments["pilots"].any((0, 2))
    weights = torch.ones(12, 1, 2, dtype=torch.complex64)
    weights[:, 0, 1] = torch.linspace(1, 1.5, 12)
    result = run_with(
        monkeypatch,
        "in.npz --plot figure.svg",
        noise_power=torch.full((4,), 0.1),
        interference_power=torch.from_numpy(~used)[:, None] * torch.ones(4),
        response_terms=torch.ones(1, 64, 4, 2, dtype=torch.complex64),
        response_weights=weights,
    )
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].endswith("channel change 0.0%")
    assert lines[3].endswith("channel change 25.0%")
    assert lines[4].endswith("none on used bins, +10.0 dB on other bins")
    np.testing.assert_allclose(result["response_by_symbol"][:, 5, 2], weights[:, 0])
    assert result["interference_power"].shape == (64, 4)
    drawn = Path("figure.svg").read_text()
    assert "Interference" in drawn
    assert "User 1: change" in drawn


def test_an_estimate_without_interference_has_none_in_the_output(monkeypatch, capsys):
    result = run_with(monkeypatch, "in.npz --plot figure.svg", interference_power=None)
    assert "interference_power" not in result
    assert "interference" not in capsys.readouterr().out


def test_a_response_by_symbol_that_is_too_large_is_left_out_with_a_warning(monkeypatch, capsys):
    monkeypatch.setattr(receive, "MAX_BYTES", 1000)
    assert "response_by_symbol" not in run_with(monkeypatch, "in.npz")
    assert "leaves it out" in capsys.readouterr().err


@pytest.mark.parametrize(("antennas", "users"), [(1, 1), (3, 1), (3, 2)])
def test_a_saved_slot_may_tell_the_response_by_symbol(antennas, users):
    burst = Burst(antennas=antennas, users=users)
    by_symbol = np.stack([burst.response] * 12)
    saved = burst.arguments | {"response_by_symbol": by_symbol.squeeze()}
    scipy.io.savemat("in.mat", saved)
    slot = SavedSlots.read(Path("in.mat"), CaptureOptions()).batch
    assert distance_db(slot.response_by_symbol.numpy(), by_symbol) < -100
    assert run("in.mat")["response_by_symbol"].shape == by_symbol.shape


def test_a_batch_with_prefixes_codes_or_no_levels_gives_the_same():
    a = Burst().arguments
    y, levels = np.stack([a["samples"], -a["samples"]]), a["adc_levels"]
    codes = abs(np.stack([y.real, y.imag], -1)[..., None] - levels).argmin(-1) @ [1, 1j]
    np.savez("in.npz", **a | {"samples": y})
    np.savez("long.npz", **a | {"samples": np.concatenate([y[:, :, -16:], y], 2)})
    np.savez("codes.npz", **a | {"samples": codes})
    plain = run("in.npz")["signal"]
    assert distance_db(-plain[1], plain[0]) < -60
    for line in "long.npz --cyclic-prefix 16", "codes.npz", "in.npz --ignore adc_levels":
        assert distance_db(run(line)["signal"], plain) < -60, line


def test_the_simulated_adc_is_lloyd_max_behind_each_antennas_gain_control():
    burst = Burst(front_end=lambda y: y * [1, 100, 1, 0.01])
    np.savez("in.npz", **burst.arguments | {"samples": burst.received})
    result = run("in.npz --adc-bits 2", "benchmark")
    heard = np.fft.ifft(result["signal"], axis=1, norm="ortho")
    for antenna in range(4):
        error = distance_db(heard[..., antenna], burst.received[..., antenna])
        assert error == pytest.approx(10 * np.log10(0.1175), abs=0.6)


@pytest.mark.parametrize("piece", [1 << 16, 997])
def test_every_burst_of_a_stream_is_found_in_the_signs_and_received(piece, monkeypatch):
    monkeypatch.setattr(bursts, "PIECE", piece)
    firsts = [995, 995 + LENGTH + 32, 12_000]
    y, bits = stream(firsts, 17_000)
    scipy.io.savemat("in.mat", {"rx": y.T})
    result = run("in.mat --frame frame.yaml --adc-bits 1", "ep")
    np.testing.assert_allclose(result["burst_starts"], np.array(firsts) - 4, atol=1)
    np.testing.assert_allclose(result["frequency_offset"], 0.1, atol=0.002)
    assert bit_error_rate(result, bits) < 0.005


@pytest.mark.parametrize(("antennas", "snr_db", "offset"), [(1, 15, -0.25), (8, -3, 0.2)])
def test_a_weak_burst_is_found(antennas, snr_db, offset):
    np.savez("in.npz", samples=stream([500], 5000, antennas, snr_db, offset)[0])
    (start,) = run("in.npz --frame frame.yaml --adc-bits 1")["burst_starts"]
    assert 490 <= start <= 500


@pytest.mark.parametrize("kind", ["cf32_le", "ci16_le"])
def test_sigmf_and_a_frame_in_arrays_give_the_same(kind):
    y, bits = stream([300], 4500)
    y = (1000 * y).round()
    np.savez("in.npz", samples=y)
    np.savez("frame.npz", pilots=PILOTS, data=DATA, starts=STARTS, prefix=16)
    parts = np.stack([y.real, y.imag], -1)
    parts.astype("<f4" if kind == "cf32_le" else "<i2").tofile("in.sigmf-data")
    about = {"core:datatype": kind, "core:num_channels": 4}
    sigmf.SigMFFile(data_file="in.sigmf-data", global_info=about).tofile("in.sigmf-meta")
    result = run("in.sigmf-meta --frame frame.npz")
    np.testing.assert_equal(result, run("in.npz --frame frame.yaml"))
    assert bit_error_rate(result, bits) < 0.001


def test_bursts_that_the_ends_cut_are_left_out_with_a_warning(capsys):
    np.savez("in.npz", samples=stream([-70, 4100, 8300], 9000)[0])
    assert run("in.npz --frame frame.yaml")["burst_starts"] == pytest.approx([4096], abs=1)
    assert "cut 2 of its bursts" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["", "--adc-bits 1"])
@pytest.mark.parametrize("kind", ["noise", "zeros", "tone", "other data", "short"])
def test_a_stream_with_no_burst_says_so(kind, flags, capsys):
    noise = stream([], 40_000)[0]
    y = {
        "noise": noise + 0.2,
        "zeros": 0 * noise,
        "tone": noise + np.exp(2j * np.pi * 7 / 64 * np.arange(len(noise)))[:, None],
        "other data": np.concatenate([stream([50], 4000, seed=s)[0][400:] for s in range(8)]),
        "short": noise[:100],
    }[kind]
    np.savez("in.npz", samples=y)
    assert "No burst was found" in refusal(f"in.npz --frame frame.yaml {flags}", capsys)


def test_mistakes_are_named(capsys):
    a, (y, _) = Burst().arguments, stream([300], 4500)
    np.savez("order.npz", **a | {"samples": a["samples"].T})
    np.savez("bare.npz", **{k: v for k, v in a.items() if k != "prefix"})
    np.savez("real.npz", samples=y.real)
    np.savez("gap.npz", samples=np.where(np.arange(4500)[:, None] == 777, np.nan, y))
    np.savez("two.npz", a=y, b=y)
    Path("lone.sigmf-meta").write_text("{")
    for line, words in {
        "order.npz": "asks for [..., 12, 64, N]",
        "order.npz --users 2": "--users does not apply",
        "bare.npz": "lacks prefix",
        "real.npz --frame frame.yaml": "I + 1j*Q",
        "gap.npz --frame frame.yaml": "NaN or infinity at sample 777",
        "two.npz --frame frame.yaml": "It holds 'a', 'b'",
        "lone.sigmf-meta": "--frame FILE",
        "lone.sigmf-meta --frame frame.yaml": "cannot be read as SigMF",
        "two.npz --frame absent.yaml": "absent.yaml",
    }.items():
        assert words in refusal(line, capsys), line
    assert len(run("two.npz --frame frame.yaml --variable b")["llr"]) == 1


def test_a_plot_is_drawn_and_never_replaced_unasked(capsys):
    np.savez("in.npz", **Burst().arguments)
    run("in.npz --plot figure.svg")
    drawn = Path("figure.svg").read_text()
    assert "User 1: channel" in drawn
    with pytest.raises(SystemExit):
        estimate.main(["in.npz", "-o", "new.npz", "--plot", "figure.svg"])
    assert "figure.svg exists" in capsys.readouterr().err
    assert Path("figure.svg").read_text() == drawn
