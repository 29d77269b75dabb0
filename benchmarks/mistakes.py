"""How often a slot with a mistake in its description gets a warning that names the mistake.

Each trial draws a cell of its own size, SNR and speed, behind 2-bit ADCs.
"""

import argparse
import warnings
from collections import Counter

import torch

import unfolded_admm as ua
from unfolded_admm.estimators import ModelMismatchWarning
from unfolded_admm.simulation import Simulator, SlotScenario, Stream
from unfolded_admm.simulation.channels import Multipath

# Each mistake with the words that name it.
MISTAKES = {
    "none": None,
    "missing carrier_hz": "carrier_hz or rotations is missing",
    "wrong slot number": "wrong slot number",
    "undeclared DFT spreading": "uses DFT spreading",
    "offset past the range": "frequency offset of about",
}


def draw(mistake, stream):
    """A slot as its user would wrongly describe it."""
    rng = stream.aside().rng
    users, antennas = [(1, 1), (1, 2), (1, 4), (2, 4), (4, 8)][rng.integers(5)]
    size = int(rng.choice([256, 512]))
    spread = mistake == "undeclared DFT spreading" or rng.random() < 0.25
    scenario = SlotScenario(
        users=users,
        antennas=antennas,
        array_rows=1,
        spacing_hz=30e3,
        dft_size=size,
        data_subcarriers=12 * int(rng.integers(size // 48, size // 16)),
        data_layout="adjacent",
        pilot_subcarriers=0,
        prefix=size * 9 // 128,
        pilot_positions=[[2], [2, 11], [2, 7, 11]][rng.integers(3)],
        constellation=str(rng.choice(["qpsk", "16qam"])),
        adc_bits=2,
        noise_power_known=False,
        speed_kmh=float(rng.choice([0, 30, 120])),
        interferers=int(antennas > 2 and rng.random() < 0.3),
        frequency_offset=0.2,
        known_frequency_offset=float(rng.uniform(0.5, 3) * rng.choice([-1, 1])),
        phase_compensation=True,
        carrier_hz=3.3e9 + 15e3 * int(rng.integers(33_000)),
        dft_spread=bool(spread),
        dft_spread_known=True,
    )
    channel = Multipath(snr_db=float(rng.uniform(5, 25)), last_delay=scenario.prefix - 2.0)
    drops = Simulator(scenario, channel).draw_slots(1, stream)
    right = drops.observe()
    told = {
        "pilots": right.frame.pilots,
        "rotations": right.rotations,
        "frequency_offset": right.frequency_offset,
        "dft_spread": spread,
    }
    if mistake == "wrong slot number":
        quarters = torch.from_numpy(rng.integers(4, size=right.frame.pilots.shape))
        told["pilots"] = told["pilots"] * 1j**quarters
    left_out = {
        "missing carrier_hz": "rotations",
        "undeclared DFT spreading": "dft_spread",
        "offset past the range": "frequency_offset",
    }
    told.pop(left_out.get(mistake), None)
    frame = {"data": drops.data, "constellation": scenario.constellation, "prefix": scenario.prefix}
    return ua.Slot(right.samples, adc_levels=right.adc_levels, **frame, **told), drops


def trial(model, mistake, stream):
    slot, drops = draw(mistake, stream)
    with warnings.catch_warnings(record=True, action="always") as caught, torch.no_grad():
        llr = drops.on_data(model(slot).llr)
    said = " ".join(str(w.message) for w in caught if w.category is ModelMismatchWarning)
    sure_and_wrong = (((llr > 0) != drops.bits) & (llr.abs() > 5)).float().mean().item()
    return {
        "warned": bool(said),
        "named": MISTAKES[mistake] is not None and MISTAKES[mistake] in said,
        "silently wrong": not said and sure_and_wrong > 0.01,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100, help="five times that without a mistake")
    parser.add_argument("--estimator", default="unfolded")
    parser.add_argument("--split", default="test", choices=["test", "validation"])
    arguments = parser.parse_args()
    model = ua.load(arguments.estimator, compiled=True)
    for index, mistake in enumerate(MISTAKES):
        count, totals = arguments.trials * (5 if mistake == "none" else 1), Counter()
        for seed in range(index << 20, (index << 20) + count):
            totals.update(trial(model, mistake, Stream.of(arguments.split, seed)))
        shares = ", ".join(f"{name} {total / count:.1%}" for name, total in totals.items())
        print(f"{mistake} ({count} slots): {shares}", flush=True)


if __name__ == "__main__":
    main()
