"""Time and memory of every stage, on one thread: python -m benchmarks.speed [-o DIR]

Times are per OFDM symbol in the paper's scenario, each symbol on a channel of its own.
"""

import argparse
import resource
import time
import timeit
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import TypeVar

import torch
from torch import nn

import unfolded_admm as ua
from benchmarks.tune_peers import nmse_db
from tests.estimators.dense import dense_for
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.estimators.ep import ExpectationPropagation
from unfolded_admm.estimators.learning.coverage import OutsideTrainingWarning
from unfolded_admm.evaluation import style
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Drops, Simulator
from unfolded_admm.training.loss import layered_loss, mean_error

BATCH = 256
BATCHES = (1, 4, 16, 64, 256)
NAMES = ("benchmark", "lmmse", "classical", "unfolded_plain", "ep", "unfolded")
PAPER = Scenario()
LARGER = {
    "paper": PAPER,
    "10 M": replace(PAPER, dft_size=2560, data_subcarriers=640, pilot_subcarriers=640),
    "10 N": replace(PAPER, antennas=40),
    "10 K": replace(PAPER, users=80),
}
Job = Callable[[], object]
Key = TypeVar("Key")


def draw(drops: int, scenario: Scenario = PAPER) -> Drops:
    return Simulator(scenario).draw(drops, Stream.of("test", 0))


def milliseconds(job: Job, symbols: int, seconds: float = 0.25) -> float:
    """The best of as many runs as start within `seconds`."""
    times: list[float] = []
    while sum(times) < seconds:
        times.append(timeit.timeit(job, number=1))
    return 1e3 * min(times) / symbols


def best_times(jobs: dict[Key, tuple[Job, int]], rounds: int) -> dict[Key, float]:
    """Several rounds over all jobs, so that a slow spell of the machine hits none of them alone."""
    times = [{key: milliseconds(*job) for key, job in jobs.items()} for _ in range(rounds)]
    return {key: min(each[key] for each in times) for key in jobs}


def peak_megabytes(job: Job) -> float:
    """The most tensor memory that the job holds at once."""
    with torch.autograd.profiler.profile(profile_memory=True, use_kineto=True) as profile:
        job()
    events = sorted(profile.kineto_results.events(), key=lambda event: event.start_ns())
    return max(accumulate(e.nbytes() for e in events if e.name() == "[memory]"), default=0) / 1e6


def fft_floor(signal: torch.Tensor) -> None:
    """The unitary transforms of 20 layers."""
    for _ in range(20):
        torch.fft.ifft(torch.fft.fft(signal, norm="ortho"), norm="ortho")


def dense(observation: ua.Observation) -> None:
    """Build A, factorise once, and iterate."""
    solver, arguments = dense_for(observation)
    points = constellation_named(observation.constellation).tensor(observation.samples)
    solver(*arguments, points.numpy())


def training_step(model: ua.UnfoldedADMM, drops: Drops) -> None:
    observation = drops.observe()
    with torch.enable_grad():
        errors = mean_error(model.trace(observation), drops.signal, observation)
        layered_loss(errors, errors[0].detach(), 0.1).backward()


def estimators() -> dict[str, nn.Module]:
    """Each in eager form, and compiled where it has a kernel, warmed up."""
    models = {name: ua.load(name) for name in NAMES}
    for name in "ep", "unfolded":
        start = time.perf_counter()
        models[f"{name}, compiled"] = ua.load(name, compiled=True)
        models[f"{name}, compiled"](draw(BATCH).observe())
        print(f"warm-up of {name}: {time.perf_counter() - start:.0f} s", flush=True)
    return models


def side_by_side(models: dict[str, nn.Module]) -> dict[str, tuple[float, float]]:
    """Print every stage at one batch size. Return each estimator's time and NMSE."""
    drops = draw(BATCH)
    observation, one = drops.observe(), drops.observe()[0, 0, 0]
    signal = observation.samples.flatten(0, 2).mT.contiguous()
    estimate = models["unfolded, compiled"](observation)
    models = dict(models)
    for depth in 3, 10:
        models[f"unfolded, compiled, {depth} layers"] = models["unfolded, compiled"].truncated(
            depth
        )
        models[f"ep, compiled, {depth} iterations"] = short_ep = ExpectationPropagation(depth)
        short_ep.compiled = True
    jobs: dict[str, tuple[Job, int]] = {
        "FFT floor": (partial(fft_floor, signal), BATCH),
        "dense classical": (partial(dense, one), 1),
        **{name: (partial(model, observation), BATCH) for name, model in models.items()},
        "simulator": (lambda: draw(BATCH).observe(), BATCH),
        **{
            f"codec {name}": (partial(ua.codec(name, bits=2), estimate, observation), BATCH)
            for name in ("lloyd_max", "bfp", "transform")
        },
        "training step of 16": (partial(training_step, ua.UnfoldedADMM(), draw(16)), 16),
    }
    best = best_times(jobs, rounds=3)
    errors = {name: nmse_db(m(observation).signal, drops) for name, m in models.items()}
    print(f"\n{'batch 256':28}{'ms':>9}{'floors':>9}{'peak MB':>9}{'NMSE dB':>9}")
    for name, (job, _) in jobs.items():
        memory = "" if name == "dense classical" else f"{peak_megabytes(job):.0f}"
        error = f"{errors[name]:.3f}" if name in errors else ""
        print(
            f"{name:28}{best[name]:9.3f}{best[name] / best['FFT floor']:9.1f}{memory:>9}{error:>9}"
        )
    return {name: (best[name], errors[name]) for name in models}


def by_batch(models: dict[str, nn.Module]) -> None:
    print(f"\n{'ms at batch':28}" + "".join(f"{size:9}" for size in BATCHES))
    observations = {size: draw(size).observe() for size in BATCHES}
    jobs: dict[tuple[str, int], tuple[Job, int]] = {
        (name, size): (partial(model, observation), size)
        for size, observation in observations.items()
        for name, model in models.items()
    }
    with torch.compiler.set_stance("fail_on_recompile"):
        best = best_times(jobs, rounds=2)
    for name in models:
        print(f"{name:28}" + "".join(f"{best[name, size]:9.3f}" for size in BATCHES))


def by_size(models: dict[str, nn.Module]) -> None:
    print(f"\n{'ms (peak MB) at batch 16':28}" + "".join(f"{name:>16}" for name in LARGER))
    observations = [draw(16, scenario).observe() for scenario in LARGER.values()]
    for name, model in models.items():
        jobs = [partial(model, observation) for observation in observations]
        cells = (f"{milliseconds(job, 16, 1.0):.2f} ({peak_megabytes(job):.0f})" for job in jobs)
        print(f"{name:28}" + "".join(f"{cell:>16}" for cell in cells), flush=True)


def by_slot_length() -> None:
    lengths = 14, 56, 224
    print(f"\n{'ms (peak MB) a slot of':28}" + "".join(f"{n:8} symbols" for n in lengths))
    for scenario, channel in ("paper_slot", "saleh_valenzuela"), ("nr_slot", "multipath"):
        config = compose("evaluate", [f"scenario={scenario}", f"channel={channel}"])
        simulators = (simulator_from(config, symbols=length) for length in lengths)
        slots = [s.draw_slots(1, Stream.of("test", 0)).observe(2) for s in simulators]
        for name in "lmmse", "unfolded":
            jobs = [partial(ua.load(name), slot) for slot in slots]
            cells = (f"{milliseconds(job, 1, 1.5):.0f} ({peak_megabytes(job):.0f})" for job in jobs)
            print(f"{scenario + ', ' + name:28}" + "".join(f"{c:>16}" for c in cells), flush=True)


def plot(points: dict[str, tuple[float, float]], stem: Path) -> None:
    figure, (axes,) = style.new_figure()
    for name in NAMES:
        look = style.look(name)
        joined = sorted(point for key, point in points.items() if key.startswith(f"{name}, "))
        if joined:
            filled = style.line_options(look) | {"markerfacecolor": look.colour}
            axes.plot(*zip(*joined, strict=True), **filled)
        axes.plot(*points[name], **style.line_options(look))
    axes.set(xscale="log", xlabel="Time per OFDM symbol (ms)", ylabel="NMSE (dB)")
    axes.set_title("QPSK, 3-bit ADC. Filled: compiled; open: eager")
    style.add_legend(figure, [style.legend_entry(style.look(name)) for name in NAMES])
    print("\nWrote", *style.save_figure(figure, stem))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", type=Path, default=Path(time.strftime("outputs/speed/%F_%H-%M-%S")))
    parser.add_argument(
        "--tune-sizes", action="store_true", help="time the larger sizes compiled too"
    )
    arguments = parser.parse_args()
    if (arguments.o / "speed.png").exists():
        parser.error(f"{arguments.o} holds an earlier figure. Name another directory.")
    warnings.filterwarnings("ignore", category=OutsideTrainingWarning)  # at 10 N and 10 K
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    models = estimators()
    plot(side_by_side(models), arguments.o / "speed")
    del models["unfolded_plain"]
    by_batch(models)
    by_size({n: m for n, m in models.items() if arguments.tune_sizes or ", compiled" not in n})
    by_slot_length()
    print(
        f"\nPeak of the process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"
    )


if __name__ == "__main__":
    main()
