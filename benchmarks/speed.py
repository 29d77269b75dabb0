"""Time and memory: python -m benchmarks.speed [--only PART ...] [-o DIR]

All but the part "threads" run on one thread. An FFT floor is the time of the same data's 40
unitary FFTs. An estimator's time includes building its input, from arrays.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import unfolded_admm as ua
from tests.estimators.dense import dense_for
from unfolded_admm import metrics
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.plotting import style
from unfolded_admm.simulation import SlotScenario, Stream
from unfolded_admm.training.loss import layered_loss, mean_error

NAMES = ("lmmse", "classical", "unfolded_plain", "ep", "unfolded")
NR = "scenario=nr_slot channel=multipath scenario.noise_power_known=false"
CELL = "scenario=nr_cell channel=multipath scenario.interferers=1"
WIDE = f"{CELL} scenario.dft_size=4096 scenario.data_subcarriers=3276 scenario.prefix=288"
WIDE += " scenario.antennas=4"
Job = Callable[[], Any]


def draw(count: int, overrides: str = "") -> Any:
    simulator = simulator_from(compose("evaluate", shlex.split(overrides)))
    drawing = (
        simulator.draw_slots if isinstance(simulator.scenario, SlotScenario) else simulator.draw
    )
    return drawing(count, Stream.of("test", 0))


def builder(given: Any) -> Job:
    """Builds the input anew."""
    if isinstance(given, ua.Slot):
        fields = {k: getattr(given.frame, k) for k in ("pilots", "data", "constellation", "prefix")}
        return partial(ua.Slot, given.samples, adc_levels=given.adc_levels, **fields)
    names = "taps", "pilots", "data_subcarriers", "noise_power", "adc_levels"
    return partial(
        ua.Observation, given.samples.contiguous(), **{k: getattr(given, k) for k in names}
    )


def receiving(model: Any, given: Any) -> Job:
    build = builder(given)
    return lambda: model(build())


def floor(given: Any) -> Job:
    """In pieces of 2 MB at most, since larger ones would count page faults too."""
    pieces = given.samples.mT.flatten(0, -2).contiguous().split(2**18 // given.samples.shape[-2])

    def job() -> None:
        for rows in pieces:
            for _ in range(20):
                torch.fft.ifft(torch.fft.fft(rows, norm="ortho"), norm="ortho")

    return job


def best(jobs: dict[str, Job], rounds: int = 3) -> dict[str, float]:
    """Milliseconds. Several rounds over all jobs, so that a slow spell hits none of them alone."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            while time.perf_counter() < start + 0.3:
                times[name].append(1e3 * timeit.timeit(job, number=1))
    return {name: min(own) for name, own in times.items()}


def nmse_db(model: Any, drops: Any, bits: int | None = None) -> float:
    signal = model(drops.observe(bits)).signal
    return metrics.nmse_db(
        getattr(drops, "on_data", lambda s: s)(signal), drops.signal, drops.weight
    )


def both_paths(names: tuple[str, ...] = NAMES) -> dict[str, Any]:
    return {n + ", kernels" * c: ua.load(n, compiled=bool(c)) for n in names for c in (0, 1)}


def show(title: str, times: dict[str, float], count: int, errors: dict[str, float]) -> None:
    rows = [
        [
            n,
            f"{t / count:.3f}",
            f"{t / times['floor']:.1f}",
            f"{errors[n]:.3f}" if n in errors else "",
        ]
        for n, t in times.items()
    ]
    print(f"\n{text_table([title, 'ms', 'FFT floors', 'NMSE dB'], rows, labels=1)}", flush=True)


def symbols(directory: Path) -> None:
    drops, models = draw(256), both_paths()
    observation, small = drops.observe(), draw(16)
    one, fast = observation[0, 0, 0], models["unfolded, kernels"]
    for share in 0.01, 0.003:
        models[f"unfolded, kernels, tolerance {share}"] = ua.load(
            "unfolded", compiled=True, tolerance=share
        )
    models |= {f"unfolded, kernels, {depth} layers": fast.truncated(depth) for depth in (3, 10)}
    errors, estimate = {name: nmse_db(m, drops) for name, m in models.items()}, fast(observation)
    alone = {
        f"{n}, one symbol": receiving(m, one)
        for n, m in both_paths(("classical", "unfolded")).items()
    }
    times = best(
        {"floor": floor(observation)}
        | {name: receiving(model, observation) for name, model in models.items()}
        | {
            f"codec {n}": partial(ua.codec(n), estimate, observation)
            for n in ("lloyd_max", "bfp", "transform")
        }
        | {
            "simulator": partial(
                lambda s: s.draw(256, Stream.of("test", 0)).observe(),
                simulator_from(compose("evaluate", [])),
            )
        }
        | alone
        | {
            "dense classical, one symbol": partial(dense, one),
            "training step": partial(training_step, small),
        }
    )
    times |= {name: 256 * t for name, t in times.items() if name.endswith("one symbol")}
    times["training step"] *= 256 / 16
    show("a symbol of the paper's scenario", times, 256, errors)

    figure, (axes,) = style.new_figure()
    for name in NAMES:
        look = style.look(name)
        for key, fill in (name, "white"), (f"{name}, kernels", look.colour):
            axes.plot(
                times[key] / 256,
                errors[key],
                **style.line_options(look) | {"markerfacecolor": fill},
            )
    axes.set(xscale="log", xlabel="Time per OFDM symbol (ms)", ylabel="NMSE (dB)")
    axes.tick_params("x", which="minor", labelbottom=False)
    axes.set_xticks([0.1, 0.3, 1, 3, 10], ["0.1", "0.3", "1", "3", "10"])
    axes.set_title("QPSK, 3-bit ADC. Filled: kernels; open: plain")
    style.add_legend(figure, [style.legend_entry(style.look(name)) for name in NAMES])
    print("Wrote", *style.save_figure(figure, directory / "speed"))


def dense(observation: ua.Observation) -> None:
    """Build A, factorise once, and iterate."""
    solver, arguments = dense_for(observation)
    solver(*arguments, constellation_named("qpsk").tensor(observation.samples).numpy())


@torch.enable_grad()
def training_step(drops: Any) -> None:
    observation = drops.observe()
    errors = mean_error(ua.UnfoldedADMM().trace(observation), drops.signal, observation)
    layered_loss(errors, errors[0].detach(), 0.1).backward()


def slots(_: Path) -> None:
    drops, models = draw(8, CELL), both_paths(("lmmse", "unfolded"))
    models["unfolded, kernels, 6 layers"] = models["unfolded, kernels"].truncated(6)
    slot, errors = drops.observe(), {name: nmse_db(m, drops) for name, m in models.items()}
    jobs = {"floor": floor(slot)} | {name: receiving(model, slot) for name, model in models.items()}
    show("a slot of the NR cell", best(jobs | sionnas_receiver(slot), 6), 8, errors)


def sionnas_receiver(slot: ua.Slot) -> dict[str, Job]:
    """The FFT, least squares on the same pilots, and its EP detector. Only the time counts."""
    try:
        from sionna.phy import mimo, ofdm
    except ImportError:
        return {}
    used, (length, size, users) = slot.frame.used, slot.frame.pilots.shape[-3:]
    sent = slot.frame.pilots.reshape(-1, length, size, users)[0][:, used].permute(2, 0, 1)[:, None]
    pattern = ofdm.PilotPattern(sent != 0, sent[sent != 0].view(users, 1, -1))
    grid = ofdm.ResourceGrid(length, int(used.sum()), 30e3, users, pilot_pattern=pattern)
    estimator = ofdm.LSChannelEstimator(grid, "nn")
    detector = ofdm.EPDetector(
        "bit", grid, mimo.StreamManagement(torch.ones(1, users).int().numpy(), 1), 2
    )

    def job() -> None:
        y, no = (
            torch.fft.fft(slot.samples, dim=-2, norm="ortho")[..., used, :].movedim(-1, 2),
            torch.tensor(0.1),
        )
        detector(y, *estimator(y, no), no)

    return {"Sionna's LS estimator and EP detector": job}


def agreement(_: Path) -> None:
    print("\nThe kernels' NMSE less the plain path's, in dB, at 1 to 4 ADC bits")
    cases = ("", 400), ("scenario.constellation=16qam", 400), ("scenario=paper_slot", 16), (NR, 4)
    for overrides, count in cases:
        drops = draw(count, overrides)
        for name in "classical", "unfolded":
            plain, fast = both_paths((name,)).values()
            gaps = (nmse_db(fast, drops, b) - nmse_db(plain, drops, b) for b in (1, 2, 3, 4))
            print(
                f"{overrides.partition(' ')[0] or 'paper':30}{name:10}",
                *(f"{gap:+.3f}" for gap in gaps),
            )


def threads(_: Path) -> None:
    def on(count: int, job: Job) -> None:
        torch.set_num_threads(count)
        job()
        torch.set_num_threads(1)

    for name, given in (
        ("256 symbols", draw(256).observe()),
        ("8 slots", draw(8, CELL).observe()),
    ):
        job = receiving(ua.load("unfolded", compiled=True), given)
        one, two = best(
            {str(count): partial(on, count, job) for count in (1, 2)},
            12 if "symbols" in name else 3,
        ).values()
        print(f"{name}: two threads are {one / two:.2f} times as fast as one")


def fresh_process(build: Job, cache: str | None = None) -> list[float]:
    """The seconds for `load` and the first call, and the peak memory in MB. It needs Linux."""
    script = """
import sys, time, torch, unfolded_admm as ua
build, start = torch.load(sys.argv[1], weights_only=False), time.perf_counter()
ua.load("unfolded", compiled=True)(build())
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line)
print(time.perf_counter() - start, int(peak.split()[1]) / 1e3)
"""
    environment = (
        os.environ | {"OMP_NUM_THREADS": "1"} | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    )
    with tempfile.TemporaryDirectory() as folder:
        torch.save(build, f"{folder}/input")
        command = [sys.executable, "-W", "ignore", "-c", script, f"{folder}/input"]
        return list(map(float, subprocess.check_output(command, env=environment).split()))


def start(_: Path) -> None:
    for name, given in ("symbol", draw(1).observe()), ("NR slot", draw(1, NR).observe(2)):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (fresh_process(builder(given), cache)[0] for _ in range(2))
        print(f"load and the first {name}: {cold:.1f} s, and {warm:.1f} s from the cache")


def wide(_: Path) -> None:
    """A 100 MHz slot, and the growth with the bandwidth, the symbols and the antennas."""
    tenth = f"{WIDE} scenario.dft_size=410 scenario.data_subcarriers=328 scenario.prefix=29"
    pilots = " ".join(str(14 * slot + symbol) for slot in range(10) for symbol in (2, 11))
    cases = {
        "A tiny slot": f"{NR} scenario.symbols=3 scenario.users=1",
        "100 MHz": WIDE,
        "A tenth of its band": tenth,
        "The cell": CELL,
        "Ten times its symbols": f"{CELL} scenario.symbols=140 'scenario.pilot_positions={pilots}'",
    } | {f"The cell with {n} antennas": f"{CELL} scenario.antennas={n}" for n in (20, 40, 80, 160)}
    model = ua.load("unfolded", compiled=True)
    for name, overrides in cases.items():
        slot = draw(1, overrides).observe()
        jobs = {"slot": receiving(model, slot), "floor": floor(slot)}
        time_ms, floor_ms = best(jobs, 8 if name == "100 MHz" else 3).values()
        peak = fresh_process(builder(slot))[1]
        print(f"{name}: {time_ms:.0f} ms, {time_ms / floor_ms:.1f} FFT floors, {peak:.0f} MB")


def main() -> None:
    parts = {part.__name__: part for part in (symbols, slots, threads, start, wide, agreement)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", type=Path, default=Path(time.strftime("outputs/speed/%F_%H-%M-%S")))
    parser.add_argument(
        "--only",
        nargs="+",
        default=list(parts),
        choices=parts,
        metavar="PART",
        help=", ".join(parts),
    )
    parser.add_argument("--tune-sizes", action="store_true", help=argparse.SUPPRESS)  # no effect
    arguments = parser.parse_args()
    if (arguments.o / "speed.png").exists():
        parser.error(f"{arguments.o} holds an earlier figure. Name another directory.")
    warnings.simplefilter("ignore", UserWarning)
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    for name in arguments.only:
        parts[name](arguments.o)


if __name__ == "__main__":
    main()
