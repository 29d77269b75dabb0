"""Search expectation propagation's settings for slots: python -m benchmarks.tune_slots

Coordinate descent on validation draws, from the settings in the package. It prints the better ones.
"""

import argparse
from statistics import fmean

import torch

from unfolded_admm import metrics
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.estimators.ep import ON_SLOTS, ExpectationPropagation
from unfolded_admm.simulation.streams import Stream

PAPER, NR = ["scenario=paper_slot", "importance=1.0"], ["scenario=nr_slot", "channel=multipath"]
UNTOLD = ["scenario.noise_power_known=false", "scenario.frequency_offset=0.2"]
ROWS = [  # overrides, ADC bits and drops
    (PAPER, 1, 16),
    ([*PAPER, "scenario.symbols=1"], 2, 16),
    (NR, 1, 3),
    (NR, 2, 2),
    ([*NR, *UNTOLD, "scenario.phase_drift_deg=20"], 3, 2),
    ([*NR, "scenario.constellation=16qam", "channel.snr_db=15"], 2, 1),
]
# The factor by which a setting is moved, where it is not 2.
FACTORS = {"temperature": 1.08, "cooling": 1.15, "softness": 1.15, "channel_step": 1.25}
FACTORS |= {"covariance_gain": 1.15, "level_spread": 1.4, "path_noise": 1.4, "path_price": 1.4}
FACTORS |= {"path_cost": 1.25, "path_step": 1.4, "phase_step": 1.3, "profile_step": 1.4}
FACTORS |= {"noise_step": 1.5, "level_step": 1.5, "profile_floor": 4, "path_odds": 4}
LEAST_GAIN_DB = 0.004


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the validation draws")
    seed, rows = parser.parse_args().seed, []
    for number, (overrides, bits, count) in enumerate(ROWS):
        stream = Stream.of("validation", seed, 100 + number)
        drops = simulator_from(compose("evaluate", overrides)).draw_slots(count, stream)
        rows.append((drops, drops.observe(bits)))

    def score(settings: dict[str, float]) -> float:
        model = ExpectationPropagation(on_slots=settings)
        return fmean(
            metrics.nmse_db(d.on_data(model(slot).signal), d.signal, d.weight) for d, slot in rows
        )

    best = dict(ON_SLOTS)
    least = score(best)
    print(f"start: {least:.3f} dB", flush=True)
    for name, start in ON_SLOTS.items():
        for factor in FACTORS.get(name, 2), 1 / FACTORS.get(name, 2):
            while best[name] == start or (best[name] > start) == (factor > 1):
                trial = best | {name: float(f"{best[name] * factor:.3g}")}
                if not (decibels := score(trial)) < least - LEAST_GAIN_DB:
                    break
                best, least = trial, decibels
        print(f"{name} = {best[name]}: {least:.3f} dB", flush=True)


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    main()
