"""`unfolded-admm simulate`: write a sample capture."""

import argparse
from typing import Any

import numpy as np
from hydra.errors import HydraException
from tqdm import tqdm

from unfolded_admm.captures.capture import CHUNK_VALUES
from unfolded_admm.captures.reading import check_sizes
from unfolded_admm.commands.shell import add_output_flags, terminal_manners
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator
from unfolded_admm.storage.arrays.variable import check_size
from unfolded_admm.storage.arrays.writing import check_output, write_arrays

_KEYS = ("scenario", "channel", "importance", "drops", "seed")
_DROPS = 16


@own_precision()
def main(argv: list[str] | None = None) -> None:
    arguments = _parser().parse_intermixed_args(argv)
    with terminal_manners():
        for override in arguments.overrides:
            if override.lstrip("+~").partition("=")[0].partition(".")[0] not in _KEYS:
                raise ValueError(f"{override} sets none of {', '.join(_KEYS)}. Check its key.")
        try:
            config = compose("evaluate", [f"drops={_DROPS}", *arguments.overrides])
        except HydraException as error:
            raise ValueError(str(error).partition("Config search path")[0]) from None
        simulator = simulator_from(config)
        source = getattr(simulator.channel, "path", None)
        check_output(arguments.output, arguments.force, [source] if source else [])
        capture = simulate_capture(simulator, config.drops, config.seed)
        write_arrays(arguments.output, capture, arguments.mat_version or "5", arguments.force)
        print(f"Wrote {arguments.output}:")
        for name, value in capture.items():
            print(f"  {name:<17}{list(value.shape) if np.ndim(value) else value}")


def simulate_capture(
    simulator: Simulator, drops: int, seed: int, split: str = "test"
) -> dict[str, Any]:
    """The batch axes are drops, then access points and symbols if there are several."""
    check_count("drops", drops)
    s = simulator.scenario
    check_sizes(s.dft_size, s.antennas, s.users)
    per_drop = s.aps * s.symbols * (s.dft_size + s.data_subcarriers) * s.antennas + s.dft_size
    check_size("The capture", 8 * drops * per_drop)
    step = max(CHUNK_VALUES // (per_drop * s.users), 1)
    single = tuple(axis for axis, size in ((1, s.aps), (2, s.symbols)) if size == 1)
    capture: dict[str, Any] = {}
    for start in tqdm(range(0, drops, step), unit="block", leave=False, disable=None):
        drawn = simulator.draw(min(step, drops - start), Stream.of(split, seed, start))
        observation = drawn.observe()
        batched = {name: getattr(observation, name) for name in ("samples", "taps", "pilots")}
        batched |= {"adc_levels": observation.adc_levels, "clean_signal": drawn.signal}
        for name, tensor in batched.items():
            if tensor is not None:
                part = tensor.numpy().squeeze(single)
                if name not in capture:
                    capture[name] = np.empty((drops, *part.shape[1:]), part.dtype)
                capture[name][start : start + step] = part
    return capture | {
        # Bin 0 is always among them, so a .mat file shows that they are zero-based.
        "data_subcarriers": s.data_bins(),
        "noise_power": s.noise_power_w,
        "channel_error": s.channel_error,
        "constellation": s.constellation,
    }


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-admm simulate",
        description="Write a simulated capture, with its clean signal, to start from.",
        allow_abbrev=False,
    )
    add_output_flags(parser)
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help=f"as for evaluate: drops={_DROPS}, seed=0, scenario=nr_100mhz, scenario.adc_bits=1, "
        "channel=rayleigh, importance=0",
    )
    return parser
