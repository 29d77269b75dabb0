"""Time the central unit against the number of access points: python benchmarks/detection.py"""

import argparse
import time
import timeit
from dataclasses import replace

import numpy as np
import torch

from unfolded_admm import codec, detect, detection, load
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.phy.report import Report
from unfolded_admm.simulation.scenario import Scenario, SlotScenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator

APS = (5, 10, 20, 40, 80, 160)


def _with_neighbour(report: Report, seed: int) -> Report:
    """Add a signal as strong as all users. Every access point hears it on a channel of its own."""

    def normal(shape: torch.Size, seed: int) -> torch.Tensor:
        generator = torch.Generator().manual_seed(seed)
        return torch.randn(shape, generator=generator, dtype=report.signal.dtype)

    sent, channel = normal(report.signal.shape[:-1], 0), normal(report.signal.shape[-1:], seed + 1)
    level = report.signal[report.frame.data].std()
    return replace(report, signal=report.signal + level * sent[..., None] * channel)


def milliseconds(aps: int, repeats: int) -> dict[str, float]:
    """The best CPU time of each stage, for one OFDM symbol on a new channel."""
    drops = Simulator(Scenario(aps=aps), importance=0.0).draw(1, Stream.of("validation", 0))
    observation = drops.observe()
    link, signal = observation.link, load("benchmark")(observation).signal
    network = detection.Network(link, ap_axis=1)
    calibration = detection.Calibrator().add(network, signal, drops.symbols).result()
    statistics = calibration.combine(network, signal)
    stages = {
        "modes": lambda: detection.Network(link, ap_axis=1),
        "combine": lambda: calibration.combine(network, signal),
        "lmmse": lambda: detection.lmmse(statistics),
        "ep": lambda: detection.expectation_propagation(statistics),
    }
    slot = (
        Simulator(SlotScenario(), importance=0.0)
        .draw_slots(1, Stream.of("validation", 0))
        .observe()[0, 0]
    )
    reports = [codec("transform", aim="detection")(load("lmmse")(slot), slot)] * aps
    stages["detect, a slot"] = lambda: detect(reports)
    shared = [_with_neighbour(reports[0], seed) for seed in range(aps)]
    stages["with a neighbour"] = lambda: detect(shared)
    return {
        name: 1e3 * min(timeit.repeat(stage, timer=time.process_time, number=1, repeat=repeats))
        for name, stage in stages.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="timings of each stage")
    repeats = parser.parse_args().repeats
    if repeats < 1:
        parser.error(f"--repeats is {repeats}. Use 1 or more.")
    torch.set_num_threads(1)
    times = [milliseconds(aps, repeats) for aps in APS]
    totals = [row["modes"] + row["combine"] + row["ep"] for row in times]
    rows = [
        [aps, *(f"{value:.2f}" for value in (*row.values(), total, total / aps))]
        for aps, row, total in zip(APS, times, totals, strict=True)
    ]
    print("CPU milliseconds for an OFDM symbol, or for a slot of 14, on one thread")
    print(text_table(["L", *times[0], "total with ep", "per AP"], rows, labels=0))
    slots = {name: [row[name] for row in times] for name in ("detect, a slot", "with a neighbour")}
    for name, values in ({"the total": totals} | slots).items():
        slope = np.polyfit(np.log(APS[2:]), np.log(values[2:]), 1)[0]
        print(f"From L = {APS[2]}, {name!r} grows as L^{slope:.2f}.")


if __name__ == "__main__":
    main()
