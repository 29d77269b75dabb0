"""The burst search's misses and false alarms, and what real oscillators cost in a stream."""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

import unfolded_admm as ua
from unfolded_admm.captures.cutting import Bursts
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.simulation import Stream

ANTENNAS, USERS = 4, 2


def frame_of(kind, symbols):
    """Wi-Fi's training at the start and four pilots after it, or NR's DMRS in symbols 2 and 11."""
    size, prefix, half = {"preamble": (64, 16, 26), "dmrs": (256, 18, 72)}[kind]
    rng, used = np.random.default_rng(0), np.r_[-half:half]
    pilots, data = np.zeros((symbols, size, USERS), complex), np.zeros((symbols, size), bool)
    if kind == "preamble":
        pilots[0:2, used, 0] = pilots[2:4, used, 1] = rng.choice([-1, 1], len(used))
        pilots[4:, [-21, -7, 7, 21]] = 1
    for symbol in (s for s in range(symbols) if kind == "dmrs" and s % 14 in (2, 11)):
        for user in range(USERS):
            pilots[symbol, used[user::2], user] = rng.choice([-1, 1], (half, 2)) @ [1, 1j]
    data[:, used] = ~pilots.any(-1)[:, used]
    return {"pilots": pilots, "data": data, "prefix": prefix}


def draw(rng, frame, bursts, snr_db, offset=0.0, ppm=0.0, gap=0):
    """A stream [T, N], its bursts' first windows, and their bits. Each has a channel of its own.

    The SNR is one user's on one subcarrier. The clock is simulated exactly, by sampling each
    symbol's sum of tones at the receiver's instants.
    """
    (symbols, size), prefix = frame["data"].shape, frame["prefix"]
    bits = rng.integers(2, size=(bursts, symbols, size, USERS, 2))
    grids = (1 - 2 * bits) @ [1, 1j] / 2**0.5 * frame["data"][..., None] + frame["pilots"]
    taps = _normal(rng, bursts, 4, ANTENNAS, USERS) * np.array([0.8, 0.5, 0.3, 0.14])[:, None, None]
    spectra = np.einsum("bmnk,bsmk->bsmn", np.fft.fft(taps, size, axis=1), grids)
    period = symbols * (size + prefix) + gap
    firsts = 3 * size + prefix + period * np.arange(bursts)
    instants = np.arange(6 * size + bursts * period) * (1 + 1e-6 * ppm)
    y = np.zeros((len(instants), ANTENNAS), complex)
    for first, burst in zip(firsts, spectra, strict=True):
        for start, spectrum in zip(
            first + (size + prefix) * np.arange(symbols), burst, strict=True
        ):
            own = slice(*instants.searchsorted([start - prefix, start + size]))
            tones = np.exp(2j * np.pi * np.outer(instants[own] - start, np.fft.fftfreq(size)))
            y[own] = tones @ spectrum / size**0.5
    y *= np.exp(2j * np.pi * offset / size * np.arange(len(y)))[:, None]
    return y + 10 ** (-snr_db / 20) * _normal(rng, *y.shape), firsts, bits


def disturbance(rng, kind, length):
    """10 dB over both users: DC, a tone, or a white neighbour from one direction."""
    wave = {
        "nothing": np.zeros(length),
        "dc": np.ones(length),
        "tone": np.exp(2j * np.pi * rng.uniform(-0.25, 0.25) * np.arange(length)),
        "neighbour": _normal(rng, length),
    }[kind]
    return (10 * USERS * 0.7) ** 0.5 * wave[:, None] * np.exp(2j * np.pi * rng.random(ANTENNAS))


def find(y, frame, adc_bits):
    """As `unfolded-admm estimate` does. None where it finds nothing."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        stream, description = Path(folder, "stream.npz"), Path(folder, "frame.npz")
        np.savez(stream, samples=y.astype(np.complex64))
        np.savez(description, **frame)
        try:
            return Bursts.find(stream, description, CaptureOptions(adc_bits=adc_bits))
        except ValueError as error:
            if "No burst" not in str(error):
                raise
            return None


def count_errors(found, firsts, prefix):
    """Misses and false alarms. A hit starts within the prefix."""
    starts = np.array([burst.start for burst in found.found] if found else [])
    hits = ((firsts[:, None] - prefix < starts) & (starts <= firsts[:, None] + 1)).sum()
    return np.array([len(firsts) - hits, len(starts) - hits])


def search(split, streams):
    cases = [("nothing", snr) for snr in (-12, -9, -6, -3, 0, 20)]
    cases += [(kind, 10) for kind in ("dc", "tone", "neighbour")]
    for kind, gap in ("preamble", 500), ("dmrs", 0):
        frame = frame_of(kind, 14)
        print(f"{kind}: misses and false alarms among {20 * streams} bursts, at 1, 2 and 4 bits")
        for beside, snr_db in cases:
            totals = np.zeros((3, 2), int)
            for seed in range(streams):
                rng = Stream.of(split, seed).rng
                y, firsts, _ = draw(rng, frame, 20, snr_db, rng.uniform(-2, 2), gap=gap)
                y += disturbance(rng, beside, len(y))
                totals += [
                    count_errors(find(y, frame, b), firsts, frame["prefix"]) for b in (1, 2, 4)
                ]
            print(f"  {snr_db:3} dB beside {beside:9}", *totals, flush=True)


@torch.no_grad()
def oscillators(split, streams):
    model = ua.load("unfolded", compiled=True)
    for kind in "preamble", "dmrs":
        frame, rates, found_ppm = frame_of(kind, 400), [], []
        for snr_db, offset, ppm in (4, 0, 0), (6, 0, 0), (6, 1.5, 20), (6, -2, -50):
            wrong, clocks = [], []
            for seed in range(streams):
                y, _, bits = draw(Stream.of(split, seed).rng, frame, 1, snr_db, offset, ppm)
                estimate = model(find(y, frame, 2).slot((0,)))
                wrong.append(((estimate.llr.numpy() > 0) != bits[0])[frame["data"]].mean())
                clocks.append(estimate.clock_offset_ppm.item() - ppm)
            rates.append(np.mean(wrong))
            found_ppm.append(np.sqrt(np.mean(np.square(clocks))))
        costs = 2 * np.log(np.array(rates[2:]) / rates[1]) / np.log(rates[0] / rates[1])
        print(
            f"{kind}: bit errors {rates[1]:.3%} at 6 dB. 1.5 subcarriers and 20 ppm cost "
            f"{costs[0]:.2f} dB, -2 and -50 cost {costs[1]:.2f} dB. "
            f"The clock's RMS error is {max(found_ppm):.2f} ppm.",
            flush=True,
        )


def length(split, streams):
    """The command's time and peak memory on a SigMF stream, and on one ten times as long."""
    frame = frame_of("preamble", 14)
    y = draw(Stream.of(split, 0).rng, frame, streams, 15, gap=100_000)[0].astype(np.complex64)
    meta = {"global": {"core:datatype": "cf32_le", "core:num_channels": ANTENNAS}}
    script = (
        "import resource, sys, time; from unfolded_admm.commands.estimate import main; "
        "start = time.perf_counter(); main(sys.argv[1:]); "
        "peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10; "
        "print(f'{time.perf_counter() - start:.1f} s, {peak} MiB')"
    )
    line = [sys.executable, "-c", script, "a.sigmf-meta", "--frame=f.npz", "-o=o.npz", "--force"]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "f.npz"), **frame)
        Path(folder, "a.sigmf-meta").write_text(json.dumps(meta))
        for repeats in 1, 10:
            with Path(folder, "a.sigmf-data").open("wb") as file:
                file.writelines([y.tobytes()] * repeats)
            done = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True)
            print(f"{repeats * len(y):,} samples: {done.stdout.splitlines()[-1]}")


def _normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["search", "oscillators", "length"])
    parser.add_argument("--streams", type=int, default=4)
    parser.add_argument("--split", default="test", choices=["test", "validation"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    {"search": search, "oscillators": oscillators, "length": length}[arguments.part](
        arguments.split, arguments.streams
    )


if __name__ == "__main__":
    main()
