"""How far LLRs can be trusted: python -m benchmarks.llrs [--slots 20] [--split test]

Prints the factor on the LLRs that gives the least cross-entropy. It is 1 for true ones.
"""

import argparse
import warnings

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

import unfolded_admm as ua
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.estimators import ModelMismatchWarning
from unfolded_admm.simulation import Stream

NR = "scenario=nr_slot channel=multipath scenario.symbols=5"
CELL = "scenario=nr_cell channel=multipath"
CASES = {
    "paper slot": "scenario=paper_slot",
    "NR slot, QPSK, 10 dB": NR,
    "NR slot, 16-QAM, 4 dB": f"{NR} scenario.constellation=16qam channel.snr_db=4",
    "NR slot, 16-QAM, 16 dB": f"{NR} scenario.constellation=16qam channel.snr_db=16",
    "NR cell, 120 km/h": CELL,
    "NR cell, 250 km/h": f"{CELL} scenario.speed_kmh=250",
    "NR cell, two interferers": f"{CELL} scenario.interferers=2",
    "4 APs, paper slot": "scenario=paper_slot scenario.aps=4",
}


def best_factor(llr: Tensor, bits: Tensor) -> float:
    margin = (llr * (2 * bits - 1)).double()

    def entropy(factor: float) -> float:
        return torch.nn.functional.softplus(-factor * margin).mean().item()

    return minimize_scalar(entropy, bounds=(0.05, 5), method="bounded").x


def llrs(name: str, slot: ua.Slot) -> Tensor:
    """Each access point's own, or the central unit's if there are several."""
    estimate, aps = ua.load(name, compiled=True)(slot), slot.batch_shape[1]
    if aps == 1:
        return estimate.llr
    codec = ua.codec("transform", bits=2, aim="detection")
    return ua.detect([codec(estimate[:, ap], slot[:, ap]) for ap in range(aps)])[:, None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=20)
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--estimators", nargs="+", default=["lmmse", "unfolded"])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=ModelMismatchWarning)
    print("case", *(f"{name} at 1 / 2 / 3 / 4 bits" for name in options.estimators), sep=" | ")
    for label, overrides in CASES.items():
        simulator = simulator_from(compose("evaluate", [*overrides.split(), "importance=0"]))
        drops = simulator.draw_slots(options.slots, Stream.of(options.split, 0))
        factors = [
            [
                best_factor(drops.on_data(llrs(name, drops.observe(b))), drops.bits.int())
                for b in (1, 2, 3, 4)
            ]
            for name in options.estimators
        ]
        print(
            label, *(" / ".join(f"{f:.2f}" for f in row) for row in factors), sep=" | ", flush=True
        )


if __name__ == "__main__":
    main()
