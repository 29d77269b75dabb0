"""`unfolded-admm estimate`: run an estimator on observations, slots or a stream in a file."""

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from unfolded_admm import metrics
from unfolded_admm.captures.capture import Capture
from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.captures.cutting import Bursts
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.reading import read_capture
from unfolded_admm.captures.slots import SavedSlots, holds_slots
from unfolded_admm.captures.streams import datatype_of, is_stream
from unfolded_admm.commands.receive import receive
from unfolded_admm.commands.shell import add_output_flags, terminal_manners, user_path, warn
from unfolded_admm.estimators.benchmark import Benchmark
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.quantisers import MAX_BITS
from unfolded_admm.storage.arrays.variable import check_size
from unfolded_admm.storage.arrays.writing import check_output, write_arrays
from unfolded_admm.storage.loading import import_modules, load


class _Outcome(NamedTuple):
    arrays: dict[str, np.ndarray]
    format: str  # of the input
    picture: Callable[[], dict[str, Any]]  # the arguments of `picture.draw`


@own_precision()
def main(argv: list[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    path, plot = arguments.capture, arguments.plot
    with terminal_manners():
        inputs = [path, user_path(arguments.estimator), arguments.frame or path]
        check_output(arguments.output, arguments.force, inputs)
        if plot:
            check_output(plot, arguments.force, inputs, (".png", ".pdf", ".svg"))
        import_modules(arguments.imports)
        estimator = load(
            arguments.estimator, compiled=arguments.compiled, tolerance=arguments.tolerance
        )
        options = CaptureOptions(
            **{f.name: getattr(arguments, f.name) for f in fields(CaptureOptions)}
        )
        if not arguments.frame and is_stream(path, options):
            raise ValueError(f"{path} is a stream. Describe its bursts with --frame FILE.")
        on_slots = arguments.frame or holds_slots(path, options.struct)
        outcome = (_on_slots if on_slots else _on_observations)(arguments, options, estimator)

        version = arguments.mat_version or ("7.3" if outcome.format == "7.3" else "5")
        write_arrays(arguments.output, outcome.arrays, version, arguments.force)
        *most, last = outcome.arrays
        print(f"Wrote {', '.join(most)}{' and ' * bool(most)}{last} to {arguments.output}")
        if plot:
            from unfolded_admm.plotting import picture  # matplotlib takes a while to load

            picture.draw(plot, **outcome.picture())
            print(f"Drew {plot}")


def _on_slots(arguments: argparse.Namespace, options: CaptureOptions, estimator: Any) -> _Outcome:
    is_bare_iq = bool(datatype_of(arguments.capture, options))
    if unused := options.unused_by_slots(has_frame=bool(arguments.frame), is_bare_iq=is_bare_iq):
        raise ValueError(
            f"--{unused.replace('_', '-')} does not apply to slots or streams, whose axes and "
            "frame are fixed. Leave it out."
        )
    slots: SavedSlots | Bursts
    if arguments.frame:
        slots = Bursts.find(arguments.capture, arguments.frame, options)
    else:
        slots = SavedSlots.read(arguments.capture, options)
    arrays, frame = receive(slots, estimator, not arguments.no_check)

    def picture() -> dict[str, Any]:
        first = (0,) * len(slots.shape)
        used = (frame.allocation | (frame.pilots != 0)).any(0).numpy()
        interference = arrays.get("interference_to_noise")
        return {
            "symbols": arrays["symbols"][first],
            "response": arrays["response"][first] * used[:, None],
            "change": arrays["channel_change"][first],
            "interference": None if interference is None else interference[first],
            "used": used.any(-1),
        }

    return _Outcome(arrays, slots.format, picture)


def _on_observations(
    arguments: argparse.Namespace, options: CaptureOptions, estimator: Any
) -> _Outcome:
    if arguments.plot and isinstance(estimator, Benchmark):
        raise ValueError("The benchmark gives no symbols to plot. Choose another --estimator.")
    capture = read_capture(arguments.capture, options)
    values = math.prod(capture.batch_shape) * len(capture.data_subcarriers) * sum(capture.sizes[1:])
    check_size("The output", values * max(capture.arrays["samples"].itemsize, 8))
    print(_summary(capture))
    for finding in [] if arguments.no_check else check_consistency(capture.excerpt()):
        warn(finding)
    results, nmse_db = estimate_capture(capture, estimator)
    if nmse_db:
        ours, benchmark = nmse_db
        print(
            f"NMSE {ours:.2f} dB ({arguments.estimator}), {benchmark:.2f} dB (benchmark), "
            f"gain {benchmark - ours:.2f} dB"
        )
    response = capture.channel[(0,) * len(capture.batch_shape)].copy()
    if "taps" in capture.arrays:
        response = np.fft.fft(response, capture.sizes[0], axis=0)
    arrays = results
    if capture.batch_last:
        arrays = {name: np.moveaxis(a, (-2, -1), (0, 1)) for name, a in results.items()}
    return _Outcome(
        arrays, capture.format, lambda: {"symbols": results["symbols"], "response": response}
    )


@torch.no_grad()
def estimate_capture(
    capture: Capture, estimator: Callable[[Observation], Estimate]
) -> tuple[dict[str, np.ndarray], list[float]]:
    """The output arrays and, given a clean signal, the estimator's and benchmark's NMSE in dB."""
    count = math.prod(capture.batch_shape)
    results: dict[str, np.ndarray] = {}
    errors, energy = torch.zeros(2, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)
    with tqdm(total=count, unit="symbol", leave=False) as progress:
        for chunk in capture.chunks():
            observation = capture.observation(chunk)
            estimate = estimator(observation)
            for name in "signal", "symbols":
                if (tensor := getattr(estimate, name)) is not None:
                    part = tensor.resolve_conj().numpy()
                    if name not in results:
                        results[name] = np.empty(capture.batch_shape + part.shape[-2:], part.dtype)
                    results[name][chunk] = part
            if capture.clean_signal is not None:
                clean = torch.from_numpy(capture.clean_signal[chunk].astype(complex))[None]
                signals = estimate.signal, Benchmark()(observation).signal
                errors += torch.cat([metrics.energy(signal - clean) for signal in signals])
                energy += metrics.energy(clean)
            progress.update(observation.batch_shape.numel())
    if capture.clean_signal is not None and not energy:
        warn("clean_signal is all zeros, so there is no NMSE.")
    return results, [metrics.ratio_db(error, energy) for error in errors] if energy else []


def _summary(capture: Capture) -> str:
    """How the file was understood, so that a misreading shows."""
    rows, antennas, users = capture.sizes
    return (
        f"OFDM symbols {math.prod(capture.batch_shape)}, "
        f"channels {math.prod(capture.channel.shape[:-3])}, DFT size {rows}, "
        f"data subcarriers {len(capture.data_subcarriers)}, antennas {antennas}, users {users}, "
        f"ADC levels {capture.arrays['adc_levels'].shape[-1]}, {capture.constellation}, "
        f"{'with' if 'pilots' in capture.arrays else 'no'} pilots"
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-admm estimate",
        description="Estimate the clean signal and the symbols in a capture, a slot or a stream.",
        epilog="unfolded-admm simulate writes a sample capture.",
        allow_abbrev=False,
    )
    parser.add_argument("capture", type=user_path, help="an .npz or .mat file, SigMF, or bare IQ")
    add_output_flags(parser)
    add = parser.add_argument
    add("--estimator", default="unfolded", metavar="NAME_OR_PATH", help="default: unfolded")
    add("--frame", type=user_path, metavar="FILE", help="describes the bursts to find in a stream")
    add(
        "--adc-bits",
        type=int,
        choices=range(1, MAX_BITS + 1),
        metavar="BITS",
        help="simulate a coarser ADC behind a recording of full resolution",
    )
    add(
        "--plot",
        type=user_path,
        metavar="FIGURE",
        help="draw constellations, channels and interference into a .png",
    )
    add(
        "--compiled",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="take the Numba kernels, which compile once",
    )
    add(
        "--tolerance",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="stop where a layer changes the signal by less",
    )
    add(
        "--import",
        action="append",
        default=[],
        dest="imports",
        metavar="MODULE",
        help="the module that defines a model file's class",
    )
    add("--no-check", action="store_true", help="skip the consistency check")
    add = parser.add_argument_group("where the file is ambiguous").add_argument
    add("--index-base", type=int, choices=[0, 1], help="the number of the DC bin")
    add("--batch-axes", choices=["first", "last"], help="[..., M, N] or [M, N, ...]")
    add("--cyclic-prefix", type=int, metavar="ROWS", help="rows to cut from each symbol's start")
    add("--antennas", type=int, metavar="N", help="the number of antennas")
    add("--users", type=int, metavar="K", help="the number of users")
    add("--constellation", metavar="NAME", help="in place of the file's")
    add("--variable", metavar="NAME", help="the array that holds a stream")
    add(
        "--datatype", metavar="TYPE", help="of a bare IQ file, such as cf32_le, ci16_le, ci8 or cu8"
    )
    add("--struct", metavar="NAME", help="the struct that holds the variables")
    add(
        "--ignore",
        action="append",
        type=str.lower,
        default=[],
        metavar="VARIABLE",
        help="act as if the file lacked it; may be repeated",
    )
    return parser
