"""`unfolded-admm estimate`: run an estimator on a capture file."""

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from unfolded_admm import metrics
from unfolded_admm.captures.capture import Capture
from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.reading import read_capture
from unfolded_admm.commands.shell import add_output_flags, terminal_manners, warn
from unfolded_admm.estimators.benchmark import Benchmark
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.storage.arrays.variable import check_size
from unfolded_admm.storage.arrays.writing import check_output, write_arrays
from unfolded_admm.storage.loading import import_modules, load


def main(argv: list[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    with terminal_manners():
        check_output(
            arguments.output, arguments.force, [arguments.capture, Path(arguments.estimator)]
        )
        import_modules(arguments.imports)
        estimator = load(arguments.estimator, compiled=arguments.compiled)
        options = {field.name: getattr(arguments, field.name) for field in fields(CaptureOptions)}
        capture = read_capture(arguments.capture, CaptureOptions(**options))
        print(_summary(capture))
        for finding in [] if arguments.no_check else check_consistency(capture.excerpt()):
            warn(finding)

        results, nmse_db = estimate_capture(capture, estimator)
        if capture.batch_last:
            results = {name: np.moveaxis(a, (-2, -1), (0, 1)) for name, a in results.items()}
        version = arguments.mat_version or ("7.3" if capture.format == "7.3" else "5")
        del capture  # makes room for the copies that writing needs
        write_arrays(arguments.output, results, version, arguments.force)
        if nmse_db:
            ours, benchmark = nmse_db
            print(
                f"NMSE {ours:.2f} dB ({arguments.estimator}), {benchmark:.2f} dB (benchmark), "
                f"gain {benchmark - ours:.2f} dB"
            )
        print(f"Wrote {' and '.join(results)} to {arguments.output}")


@torch.no_grad()
def estimate_capture(
    capture: Capture, estimator: Callable[[Observation], Estimate]
) -> tuple[dict[str, np.ndarray], list[float]]:
    """The output arrays and, given a clean signal, the estimator's and benchmark's NMSE in dB."""
    count, (_, antennas, users) = math.prod(capture.batch_shape), capture.sizes
    values = count * len(capture.data_subcarriers) * (antennas + users)
    check_size("The output", values * max(capture.arrays["samples"].itemsize, 8))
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
        description="Estimate the clean signal and the symbols in a capture.",
        epilog="unfolded-admm simulate writes a sample capture.",
        allow_abbrev=False,
    )
    parser.add_argument("capture", type=Path, help="an .npz file, or a .mat of version 5 to 7.3")
    add_output_flags(parser)
    add = parser.add_argument
    add("--estimator", default="unfolded", metavar="NAME_OR_PATH", help="default: unfolded")
    add("--compiled", action="store_true", help="take the fast kernels, which have a warm-up")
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
