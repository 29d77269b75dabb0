"""Search expectation propagation's settings for slots: python -m benchmarks.tune_slots

Coordinate descent on validation draws, from the settings in the package. It prints the better ones.
The score is the mean over the rows of the NMSE and of half the bit error rate, both in dB.
"""

import argparse
import math
from statistics import fmean

import torch

from unfolded_admm import metrics
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.estimators.ep import ON_SLOTS, ExpectationPropagation
from unfolded_admm.simulation.streams import Stream

CELL = "scenario=nr_cell channel=multipath"
QPSK = f"{CELL} scenario.constellation=qpsk scenario.snr_shift_db=0"
ROWS = [  # overrides, ADC bits and drops
    ("scenario=paper_slot importance=1.0", 1, 8),
    (f"{QPSK} scenario.speed_kmh=0", 1, 3),
    (QPSK, 2, 3),
    (CELL, 3, 3),
    (f"{CELL} scenario.speed_kmh=250 scenario.frequency_offset=0.2", 3, 2),
    (f"{CELL} scenario.interferers=2", 3, 2),
]
# The settings that the default channel estimator feels, and the factor by which each is moved.
FACTORS = {"signal_step": 2, "symbol_step": 2, "heat": 2, "temperature": 1.08, "softness": 1.15}
FACTORS |= {"cooling": 1.15, "output_odds": 2, "channel_step": 1.15, "error_gain": 1.5}
FACTORS |= {"profile_step": 1.2, "fitted_odds": 3, "noise_step": 1.5}
LEAST_GAIN_DB = 0.01


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the validation draws")
    parser.add_argument("--layers", type=int, default=20)
    options, rows = parser.parse_args(), []
    for number, (overrides, bits, count) in enumerate(ROWS):
        stream = Stream.of("validation", options.seed, 100 + number)
        drops = simulator_from(compose("evaluate", overrides.split())).draw_slots(count, stream)
        rows.append((drops, drops.observe(bits)))

    def score(settings: dict[str, float]) -> float:
        model, scores = ExpectationPropagation(options.layers, on_slots=settings), []
        model.compiled = True
        for d, slot in rows:
            estimate = model(slot)
            wrong = ((d.on_data(estimate.llr) > 0) != d.bits).double().mean().item()
            nmse_db = metrics.nmse_db(d.on_data(estimate.signal), d.signal, d.weight)
            scores.append(nmse_db + 5 * math.log10(wrong + 1e-3))
        return fmean(scores)

    best = dict(ON_SLOTS)
    least = score(best)
    print(f"start: {least:.3f} dB", flush=True)
    for name, size in FACTORS.items():
        start = best[name]
        for factor in size, 1 / size:
            while best[name] == start or (best[name] > start) == (factor > 1):
                trial = best | {name: float(f"{best[name] * factor:.3g}")}
                if not (decibels := score(trial)) < least - LEAST_GAIN_DB:
                    break
                best, least = trial, decibels
        print(f"{name} = {best[name]}: {least:.3f} dB", flush=True)


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    main()
