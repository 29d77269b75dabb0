"""Cheap radios and handsets: python -m benchmarks.hardware [PART ...] [--split test]

All slots are those of scenario=narrow_cell, unless a row says otherwise. Bit errors are in per
cent. A factor is the one on the LLRs that gives the least cross-entropy.
"""

import argparse
import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

import unfolded_admm as ua
from benchmarks import speed
from benchmarks.llrs import best_factor
from unfolded_admm import metrics
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.estimators import RadioWarning
from unfolded_admm.evaluation.true_radio import TrueRadio
from unfolded_admm.simulation import Stream
from unfolded_admm.simulation.streams import SPLITS


def link(constellation: str, bits: int, snr_db: float, **more: Any) -> dict[str, Any]:
    return {"constellation": constellation, "adc_bits": bits, "snr_shift_db": snr_db - 10} | more


def handsets(backoff_db: float) -> dict[str, Any]:
    return {"amplifier_kind": "handset", "amplifier_backoff_db": backoff_db}


NR_CELL = {"dft_size": 512, "data_subcarriers": 300, "prefix": 36, "speed_kmh": 120.0}
WIFI = {"dft_size": 64, "data_subcarriers": 56, "prefix": 16, "users": 2, "antennas": 4}
RADIOS = {
    "QPSK, 1 bit, 10 dB": link("qpsk", 1, 10),
    "16-QAM, 2 bits, 20 dB": link("16qam", 2, 20),
    "64-QAM, 3 bits, 25 dB": link("64qam", 3, 25),
    "64-QAM, 4 bits, 25 dB": link("64qam", 4, 25),
    "The same with a CFO of up to 0.2": link("64qam", 4, 25, frequency_offset=0.2),
    "The same with handsets at a back-off of 4 dB": link("64qam", 4, 25, **handsets(4)),
    "16-QAM, 3 bits, 20 dB, learned on QPSK at 12 dB": link("16qam", 3, 20, on=link("qpsk", 3, 12)),
    "16-QAM, 3 bits, 20 dB, 2 users, 4 antennas, 56 of 64 bins": link("16qam", 3, 20, **WIFI),
    "16-QAM, 3 bits, 15 dB, the NR cell with one interferer": link(
        "16qam", 3, 15, interferers=1, **NR_CELL
    ),
    "An ideal radio, 64-QAM, 3 bits, 25 dB": link("64qam", 3, 25, radio=None),
}
AMPLIFIERS = {
    "16-QAM, 3 bits, 20 dB": link("16qam", 3, 20, **handsets(2)),
    "The same at 120 km/h": link("16qam", 3, 20, speed_kmh=120.0, **handsets(2)),
    "64-QAM, 4 bits, 25 dB": link("64qam", 4, 25, **handsets(4)),
    "The same on 240 of 256 bins": link("64qam", 4, 25, data_subcarriers=240, **handsets(4)),
    "The same DFT-spread": link(
        "64qam", 4, 25, dft_spread=True, dft_spread_known=True, **handsets(2)
    ),
    "16-QAM, 4 bits, 10 dB": link("16qam", 4, 10, **handsets(2)),
    "16-QAM, 2 bits, 20 dB": link("16qam", 2, 20, **handsets(2)),
    "QPSK, 1 bit, 10 dB": link("qpsk", 1, 10, **handsets(0)),
}


@cache
def simulator() -> Any:
    return simulator_from(compose("evaluate", ["experiment=radio"]))


def draw(count: int, split: str, seed: int, **fields: Any) -> Any:
    own = replace(simulator(), scenario=replace(simulator().scenario, **fields))
    return own.draw_slots(count, Stream.of(split, seed))


def receiver(name: str = "unfolded", **parts: Any) -> Any:
    model = ua.load(name, compiled=True)
    for part, value in parts.items():
        setattr(model, part, value)
    return model


def radio_seed(split: str, number: int) -> int:
    return 10_000 * SPLITS.index(split) + number


def wrong(llr: torch.Tensor, drops: Any) -> float:
    return 100 * ((drops.on_data(llr) > 0) != drops.bits).double().mean().item()


def show(*cells: Any) -> None:
    print(
        "|",
        " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def radios(split: str, count: int) -> None:
    show("case", "lmmse, told", "data sheet", "learned", "told", "worst over told", "factor")
    for row, (label, case) in enumerate(RADIOS.items()):
        rates, llrs, bits = [], [], []
        for number in range(row * count, (row + 1) * count):
            own = {"radio": "cheap", "radio_seed": radio_seed(split, number)} | case
            own["adc_architecture"], other = ("flash", "sar")[number % 2], own.pop("on", {})
            learned = ua.learn_radio(draw(8, "train", number, **own | other).observe(), receiver())
            drops = draw(8, split, number, **own)
            true = TrueRadio.of(drops.scenario)
            models = receiver("lmmse", radio=true), receiver(), learned.model, receiver(radio=true)
            each = [model(drops.observe()).llr for model in models]
            rates.append([wrong(llr, drops) for llr in each])
            llrs.append(drops.on_data(each[2]))
            bits.append(drops.bits.int())
        worst = max(own[2] / max(own[3], 1e-9) for own in rates)
        show(
            label, *np.mean(rates, 0).tolist(), worst, best_factor(torch.cat(llrs), torch.cat(bits))
        )


def amplifiers(split: str, count: int) -> None:
    show("case", "back-off", "lmmse", "off", "on", "linear", "factor", "linear: NMSE lost (dB)")
    for label, case in AMPLIFIERS.items():
        drops = draw(8 * count, split, 0, **case)
        linear = draw(8 * count, split, 0, **case | {"amplifier_backoff_db": None})
        models = receiver("lmmse"), receiver(amplifiers=False), receiver()
        llrs = [model(drops.observe()).llr for model in models]
        off, on = (model(linear.observe()) for model in models[1:])
        nmse = [metrics.nmse_db(linear.on_data(e.signal), linear.signal) for e in (off, on)]
        rates = [wrong(llr, drops) for llr in llrs]
        factor = best_factor(drops.on_data(llrs[2]), drops.bits.int())
        show(
            label,
            case["amplifier_backoff_db"],
            *rates,
            wrong(off.llr, linear),
            factor,
            nmse[1] - nmse[0],
        )


def network(split: str, count: int) -> None:
    """Four access points of four antennas, 64-QAM, and packets of 4 bits for each real sample."""
    show("ADC bits", "amplifiers", "bit errors", "factor")
    codec = ua.codec("transform", bits=4, aim="detection")
    for bits in 3, 4:
        drops = draw(
            4 * count, split, 0, aps=4, antennas=4, **link("64qam", bits, 20, **handsets(3))
        )
        for on in False, True:
            slot = drops.observe()
            estimate = receiver(amplifiers=on)(slot)
            reports = [codec(estimate[:, ap], slot[:, ap]) for ap in range(4)]
            llr = ua.detect(reports, compiled=True, amplifiers=on)[:, None]
            show(bits, on, wrong(llr, drops), best_factor(drops.on_data(llr), drops.bits.int()))


def hint(split: str, count: int) -> None:
    """Single slots of all the rows above, each with an ideal radio and with a cheap one."""
    model, cases = receiver(), [*RADIOS.values(), *AMPLIFIERS.values()]
    false, doubled = [], []
    for number in range(100 * count):
        case = {k: v for k, v in cases[number % len(cases)].items() if k not in ("on", "radio")}
        case |= {"radio_seed": radio_seed(split, number)}
        case |= {"adc_architecture": ("flash", "sar")[number // len(cases) % 2]}
        results = []
        for radio in None, "cheap":
            drops = draw(1, split, number, radio=radio, **case)
            with warnings.catch_warnings(record=True, action="always") as said:
                rate = wrong(model(drops.observe()).llr, drops)
            results.append((rate, any(w.category is RadioWarning for w in said)))
        false.append(results[0][1])
        doubled += [results[1][1]] * (results[1][0] > 2 * results[0][0])
    print(f"The hint came on {sum(false)} of {len(false)} ideal radios, and on {sum(doubled)} of")
    print(f"{len(doubled)} cheap ones that doubled the errors.")


def time(split: str, count: int) -> None:
    """Eight slots of the NR cell with one interferer, on one thread."""
    cell = link("16qam", 3, 15, interferers=1, **NR_CELL)
    plain, driven = (draw(8, split, 0, **cell | more).observe() for more in ({}, handsets(2)))
    radio = ua.Radio(8, plain.adc_levels).requires_grad_(False)
    pairs = {
        "a radio": (plain, receiver(), receiver(radio=radio)),
        "amplifiers that compress": (driven, receiver(amplifiers=False), receiver()),
        "linear amplifiers": (plain, receiver(amplifiers=False), receiver()),
    }
    for label, (slot, *models) in pairs.items():
        jobs = {str(i): speed.receiving(model, slot) for i, model in enumerate(models)}
        before, after = speed.best(jobs, 2 * count).values()
        print(f"With {label}, a slot takes {after / before:.2f} times as long: {after / 8:.0f} ms")


def main() -> None:
    parts = {part.__name__: part for part in (radios, amplifiers, network, hint, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--size", type=int, default=4, help="radios a row; other draws scale alike")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"{unknown.pop()} is no part. Choose from {', '.join(parts)}.")
    warnings.simplefilter("ignore", UserWarning)
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    for name in options.parts or parts:
        parts[name](options.split, options.size)


if __name__ == "__main__":
    main()
