"""False alarms and hits of the consistency check: python benchmarks/consistency.py [--help]."""

import argparse
from collections import Counter

import numpy as np
import torch
from tqdm import trange

import unfolded_admm as ua
from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.commands.simulate import simulate_capture
from unfolded_admm.phy.constellations import NAMES
from unfolded_admm.simulation.channels import Rayleigh, SalehValenzuela
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.uplink import Simulator


def _response(capture):
    return np.fft.fft(capture["taps"], capture["samples"].shape[-2], axis=-3)


def _root(capture):
    return capture["samples"].shape[-2] ** 0.5


def _turned_symbols(capture):
    turn = np.exp(0.25j * np.pi)
    pilots = {"pilots": capture["pilots"] / turn} if "pilots" in capture else {}
    return {"taps": capture["taps"] * turn, **pilots}


def _noise_in_db(capture, power, stated):
    """In units in which the noise has `power`."""
    scale = (power / capture["noise_power"]) ** 0.5
    scaled = {name: capture[name] * scale for name in ("samples", "taps", "adc_levels")}
    return scaled | {"noise_power": stated}


# Each fault: the variables that it changes, and the words that name it in a warning.
FAULTS = {
    "taps conjugated": (lambda c: {"taps": c["taps"].conj()}, "taps are conjugated"),
    "response conjugated": (
        lambda c: {"taps": None, "response": _response(c).conj()},
        "response is conjugated",
    ),
    "response with DC in the middle": (
        lambda c: {"taps": None, "response": np.fft.fftshift(_response(c), axes=-3)},
        "middle in the channel",
    ),
    "samples one late": (lambda c: {"samples": np.roll(c["samples"], 1, -2)}, "come 1 later"),
    "QPSK on the axes": (_turned_symbols, "turned by about 45°"),
    "I and Q swapped": (lambda c: {"samples": 1j * c["samples"].conj()}, "I and Q"),
    "two antennas swapped": (
        lambda c: {"samples": c["samples"][..., [1, 0, *range(2, c["samples"].shape[-1])]]},
        "antennas are swapped",
    ),
    "channel √M too weak": (lambda c: {"taps": c["taps"] / _root(c)}, "√M too weak"),
    "channel √M too strong": (lambda c: {"taps": c["taps"] * _root(c)}, "√M too strong"),
    "noise power in dB: 40 for 10000": (lambda c: _noise_in_db(c, 1e4, 40), "not in dB"),
    "noise power in dB: 30 for 0.001": (lambda c: _noise_in_db(c, 1e-3, 30), "not in dB"),
}


def draw(simulator, drops, seed, split="test"):
    capture = simulate_capture(simulator, drops, seed, split)
    del capture["clean_signal"]
    return capture


def any_correct_capture(seed, split="test"):
    """One of a wide mix of sizes, ADCs, SNRs and channel errors; and the groups that it is in."""
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    size = pick(32, 64, 256, 256)
    scenario = Scenario(
        users=pick(1, 2, 8, 16),
        antennas=pick(1, 2, 4, 8),
        dft_size=size,
        data_subcarriers=pick(size // 4, 5 * size // 8),
        data_layout=pick("even", "adjacent"),
        pilot_subcarriers=pick(0, size // 16, size // 4),
        symbols=pick(1, 1, 4),
        constellation=pick(*NAMES),
        adc_bits=pick(1, 1, 2, 3, 4, 8),
        adc_kind=pick("lloyd_max", "uniform"),
        snr_shift_db=pick(-30, -15, 0, 0, 25),
        channel_error_db=pick(None, None, -20, -10, -3),
    )
    channel = pick(SalehValenzuela(), Rayleigh(1), Rayleigh(12))
    groups = {
        "all": True,
        "1-bit ADC": scenario.adc_bits == 1,
        "no pilots": not scenario.pilot_subcarriers,
        "SNR lowered by 15 or 30 dB": scenario.snr_shift_db < 0,
        "noisy channel": scenario.channel_error > 0,
    }
    capture = draw(Simulator(scenario, channel), pick(1, 1, 4, 8), seed, split)
    return capture, [name for name, member in groups.items() if member]


def false_alarms(count, seed, split):
    tried, alarms = Counter(), Counter()
    for trial in trange(seed, seed + count, leave=False, disable=None):
        capture, groups = any_correct_capture(trial, split)
        tried.update(groups)
        if findings := check_consistency(ua.Observation(**capture)):
            alarms.update(groups)
            print(f"seed {trial}: {findings[0]}")
    print("| correct captures | tried | warned |\n| --- | --- | --- |")
    for group, total in tried.most_common():
        print(f"| {group} | {total} | {alarms[group]} |")


def hits(count, seed, split):
    """In the paper's scenario, with captures of 4 drops."""
    scenarios = {
        "3 bits": Scenario(),
        "1 bit": Scenario(adc_bits=1),
        "3 bits, no pilots": Scenario(pilot_subcarriers=0),
    }
    print(f"| fault: warned / named, of {count} | {' | '.join(scenarios)} |\n{'| --- ' * 4}|")
    for fault, (change, words) in FAULTS.items():
        cells = []
        for scenario in scenarios.values():
            captures = (draw(Simulator(scenario), 4, seed + trial, split) for trial in range(count))
            said = ["".join(check_consistency(ua.Observation(**c | change(c)))) for c in captures]
            cells.append(f"{sum(map(bool, said))} / {sum(words in text for text in said)}")
        print(f"| {fault} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--correct", type=int, default=1000, help="correct captures to try")
    parser.add_argument("--faulty", type=int, default=20, help="captures a fault and scenario")
    parser.add_argument("--seed", type=int, default=0, help="of the first capture")
    parser.add_argument("--split", default="test", help="validation, when tuning the check")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.correct:
        false_alarms(arguments.correct, arguments.seed, arguments.split)
    if arguments.faulty:
        hits(arguments.faulty, arguments.seed, arguments.split)
