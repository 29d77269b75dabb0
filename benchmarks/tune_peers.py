"""Search the peers' settings on validation draws: python -m benchmarks.tune_peers

It prints the table behind `UnfoldedADMM.classical_tuned` and the defaults of the EP peer.
"""

import itertools
from functools import cache

import torch
from torch import Tensor

from unfolded_admm import metrics
from unfolded_admm.estimators import ClassicalADMM, ExpectationPropagation
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Drops, Simulator

# ρ, and the shares of the noise and of the ADC input power in the unit of power.
CLASSICAL_AXES = (
    (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0),
    (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0),
    (0.0, 0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0),
)
EP_DAMPINGS = (0.25, 0.4, 0.55), (0.15, 0.3, 0.5)
EP_ITERATIONS = 50


def validation_drops(count: int) -> list[Drops]:
    simulators = [Simulator(Scenario(constellation=name)) for name in ("qpsk", "16qam")]
    return [simulator.draw(count, Stream.of("validation", 1)) for simulator in simulators]


def nmse_db(signal: Tensor, drops: Drops) -> float:
    return metrics.nmse_db(signal, drops.signal, drops.weight)


def tune_classical(bits: int, cases: list[Drops]) -> tuple[tuple[float, ...], float]:
    """Coordinate descent from the paper's values, on the mean NMSE of both constellations."""
    observations = [drops.observe(bits) for drops in cases]

    @cache
    def score(row: tuple[float, ...]) -> float:
        if not sum(row[1:]):
            return float("inf")
        model = ClassicalADMM(tuning=[row])
        pairs = zip(observations, cases, strict=True)
        return sum(nmse_db(model(o).signal, drops) for o, drops in pairs) / len(cases)

    best, before = (10.0, 1.0, 0.0), ()
    while best != before:
        before = best
        for axis in 2, 0, 1:
            rows = [(*best[:axis], value, *best[axis + 1 :]) for value in CLASSICAL_AXES[axis]]
            best = min([best, *rows], key=score)
    return best, score(best)


def tune_ep(cases: list[Drops]) -> None:
    """Mean NMSE at 1 and 3 bits by iteration, for each pair of dampings."""
    for dampings in itertools.product(*EP_DAMPINGS):
        model = ExpectationPropagation(EP_ITERATIONS, *dampings)
        curves = [
            [nmse_db(s, d) for s in model.trace(d.observe(bits))] for d in cases for bits in (1, 3)
        ]
        mean = torch.tensor(curves).mean(0)
        shown = ", ".join(f"{n}: {mean[n - 1]:.3f}" for n in range(10, EP_ITERATIONS + 1, 10))
        print(f"ep, dampings {dampings}, dB after {shown}", flush=True)


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    few = validation_drops(64)
    for adc_bits in range(1, 9):
        row, decibels = tune_classical(adc_bits, few)
        print(f"classical, {adc_bits} bits: {row}, {decibels:.2f} dB", flush=True)
    tune_ep(validation_drops(200))
