"""Small grants and other corners: python -m benchmarks.corners [PART ...] [--slots N]

The slots are written out here, and share no code with the simulator. A slot is silently wrong if
there is no warning, and over 1% of its bits are wrong with an LLR above 5.
"""

import argparse
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch

import unfolded_admm as ua
from unfolded_admm.estimators import ModelMismatchWarning
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.quantisers import lloyd_max
from unfolded_admm.simulation import Stream

SYMBOLS, TAPS = 14, 4
_NO_FAULTS = ("received well", "with a silent user")


class Corner(NamedTuple):
    prbs: int = 2
    antennas: int = 2
    snrs_db: tuple[float, ...] = (8.0,)  # of each user
    pilot_symbols: tuple[int, ...] = (2, 11)
    constellation: str = "qpsk"
    adc_bits: int = 4
    gain_error_db: float = 0.0  # of the gain control
    cfo: float = 0.0
    silent: bool = False  # whether the last user sends nothing
    burst: tuple[int, ...] = ()  # the symbols that an interferer hits
    burst_db: float = 0.0  # its power over the first user's
    own_cfos: tuple[float, ...] = (0.0,)  # of each user, beyond the `cfo`


def random_corner(rng: np.random.Generator) -> Corner:
    def one_of(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    antennas = one_of(1, 2, 2, 4, 4, 8, 8, 16, 64)
    users, first = int(rng.integers(1, min(antennas, 4) + 1)), int(rng.integers(SYMBOLS - 2))
    below = np.r_[0, rng.uniform(0, one_of(3, 20), users - 1)]
    return Corner(
        prbs=one_of(1, 1, 2, 3, 4, 6, 12, 24 if antennas < 64 else 1),
        antennas=antennas,
        snrs_db=tuple(one_of(rng.uniform(5, 25), rng.uniform(5, 50)) - below),
        pilot_symbols=one_of((2,), (2, 11), (2, 11), (2, 7, 11)),
        constellation=one_of("qpsk", "qpsk", "16qam", "64qam"),
        adc_bits=one_of(1, 2, 3, 4, 6),
        gain_error_db=one_of(0, 0, rng.uniform(-10, 10)),
        cfo=one_of(0, rng.uniform(-0.2, 0.2)),
        silent=users > 1 and rng.random() < 0.15,
        burst=one_of((), (), (), tuple(range(first, first + int(rng.integers(1, 4))))),
        burst_db=rng.uniform(-5, 15),
    )


def draw(c: Corner, rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray]:
    """A `Slot`'s arguments, and the bits [data, users that send, B]."""
    size, users = 128 if c.prbs <= 6 else 512, len(c.snrs_db)
    prefix, band = size * 9 // 128, np.r_[-6 * c.prbs : 6 * c.prbs]

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    def channel(count: int) -> np.ndarray:
        taps = np.r_[np.zeros((1, c.antennas, count)), normal(TAPS, c.antennas, count)]
        return np.fft.fft(taps / TAPS**0.5, size, axis=0)

    data, pilots = np.zeros((SYMBOLS, size), bool), np.zeros((SYMBOLS, size, users), complex)
    data[:, band], data[list(c.pilot_symbols)] = True, False
    for symbol in c.pilot_symbols:
        pilots[symbol, band] = rng.choice([-1, 1], (len(band), users, 2)) @ [1, 1j] / 2**0.5
    alphabet = constellation_named(c.constellation)
    points = alphabet.standard_tensor(torch.zeros(1, dtype=torch.cdouble)).numpy()
    labels = rng.integers(len(points), size=pilots.shape)
    amplitudes = 10 ** (np.array(c.snrs_db) / 20) * (np.arange(users) < users - c.silent)
    sent = points[labels] * data[..., None] + pilots
    clean = channel(users) * amplitudes * sent[:, :, None]
    other = channel(1)[..., 0] * normal(SYMBOLS, size, 1) * data.any(0)[:, None]
    clean[list(c.burst), ..., 0] += other[list(c.burst)] * amplitudes[0] * 10 ** (c.burst_db / 20)

    time = ((size + prefix) * np.arange(SYMBOLS)[:, None] + np.arange(size)) / size
    rotation = np.exp(2j * np.pi * time[..., None, None] * (c.cfo + np.array(c.own_cfos)))
    y = (np.fft.ifft(clean, axis=1, norm="ortho") * rotation).sum(-1)
    y = y + normal(*y.shape)
    deviation = np.mean(abs(y) ** 2 / 2) ** 0.5 * 10 ** (-c.gain_error_db / 20)
    adc = lloyd_max(c.adc_bits)
    arguments = {
        "samples": (adc(torch.from_numpy(y / deviation)) * deviation).to(torch.cfloat),
        "adc_levels": adc.levels * deviation,
        "pilots": pilots,
        "data": data,
        "prefix": prefix,
        "constellation": c.constellation,
    }
    bits = labels[data][:, : users - c.silent, None] >> np.arange(alphabet.bits)[::-1] & 1
    return arguments, bits


class Outcome(NamedTuple):
    wrong: float  # the share of the bits
    sure_and_wrong: float
    warned: bool
    cfo: float
    sure_of_silence: float  # the share of a silent user's LLRs that lie above 5


def received(model: Any, arguments: dict[str, Any], bits: np.ndarray) -> Outcome:
    with warnings.catch_warnings(record=True, action="always") as said:
        estimate = model(ua.Slot(**arguments))
    llr, silent = np.split(estimate.llr.numpy()[arguments["data"]], [bits.shape[1]], 1)
    wrong, warned = (llr > 0) != bits, any(w.category is ModelMismatchWarning for w in said)
    sure = (wrong & (abs(llr) > 5)).mean()
    return Outcome(
        wrong.mean(),
        sure,
        warned,
        estimate.frequency_offset.item(),
        (abs(silent) > 5).sum() / max(silent.size, 1),
    )


def corners(options: argparse.Namespace) -> None:
    model, linear = (ua.load(name, compiled=True) for name in (options.estimator, "lmmse"))
    counts: Counter[str] = Counter()
    for seed in range(options.slots):
        rng = Stream.of(options.split, seed).rng
        corner = random_corner(rng)
        arguments, bits = draw(corner, rng)
        ours, theirs = (received(one, arguments, bits) for one in (model, linear))
        well = ours.wrong < 0.01
        scatter = 4 * (theirs.wrong / bits.size) ** 0.5 + 0.01
        found = {
            "silently wrong": ours.sure_and_wrong > 0.01 and not ours.warned,
            "received well": well,
            "received well, and warned": well and ours.warned and not corner.silent,
            "with a silent user": corner.silent,
            "sure of a silent user's bits": ours.sure_of_silence > 0.01 and not ours.warned,
            "clearly behind lmmse": ours.wrong > 1.25 * theirs.wrong + scatter,
        }
        counts.update({name: int(value) for name, value in found.items()})
        if options.list and (faults := [k for k, v in found.items() if v and k not in _NO_FAULTS]):
            print(seed, faults, corner, ours, f"lmmse: {theirs.wrong:.3f}", flush=True)
    print(f"Of {options.slots} slots:", ", ".join(f"{n} {name}" for name, n in counts.items()))


def cfo(options: argparse.Namespace) -> None:
    """One user with QPSK at 8 dB. A slot can be received if, at no CFO, under 10% are wrong."""
    model, usable, false, sure = ua.load(options.estimator, compiled=True), 0, 0, 0
    for seed in range(options.slots):
        rng = Stream.of(options.split, seed, 1).rng
        prbs, antennas = rng.integers(1, 5, 2).tolist()
        corner = Corner(prbs, antennas, adc_bits=int(rng.integers(1, 5)))
        corner = corner._replace(cfo=rng.uniform(-0.2, 0.2) * (seed % 2))
        arguments, bits = draw(corner, rng)
        if wrong_at_the_true_cfo(arguments, bits, corner.cfo) < 0.1:
            outcome = received(model, arguments, bits)
            usable, false = usable + 1, false + (abs(outcome.cfo - corner.cfo) > 0.05)
            sure += outcome.sure_and_wrong > 0.01 and not outcome.warned
    print(f"Of {usable} usable slots, {false} took a false CFO, and {sure} were silently wrong.")


def wrong_at_the_true_cfo(arguments: dict[str, Any], bits: np.ndarray, offset: float) -> float:
    """With a least-squares channel on each bin, and maximum-ratio combining."""
    y, data, size = arguments["samples"].numpy(), arguments["data"], arguments["data"].shape[1]
    time = ((size + arguments["prefix"]) * np.arange(SYMBOLS)[:, None] + np.arange(size)) / size
    r = np.fft.fft(y * np.exp(-2j * np.pi * offset * time)[..., None], axis=1)
    x = (r * (r * arguments["pilots"].conj()).sum(0).conj()).sum(-1)[data]
    return float(((np.stack([x.real, x.imag], -1) < 0) != bits[:, 0]).mean())


def main() -> None:
    parts = {part.__name__: part for part in (corners, cfo)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--slots", type=int, default=1000)
    parser.add_argument("--estimator", default="unfolded")
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--list", action="store_true", help="print each corner that goes wrong")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"{unknown.pop()} is no part. Choose from {', '.join(parts)}.")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
