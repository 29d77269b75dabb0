"""What a model was trained on, and whether an observation lies within it."""

import math
import warnings
from typing import Any

import numpy as np

from unfolded_admm.phy.checks import has_values, on_host
from unfolded_admm.phy.constellations import NAMES, constellations_of
from unfolded_admm.phy.link import Link
from unfolded_admm.phy.slot import Slot

Coverage = dict[str, Any]

SLOT_RANGES = ("antennas", "adc_levels", "users", "data_fraction")
RANGES = ("adc_levels", "antennas", "users", "data_fraction", "snr_db", "channel_error")
# Training meets a continuous range at some points only, so its ends have some slack.
_SLACK = {"snr_db": 3.0, "data_fraction": 0.05, "channel_error": 1e-3}


class OutsideTrainingWarning(UserWarning):
    """The observation is unlike those that the model was trained on."""


def coverage(link: Link | Slot) -> Coverage:
    """The constellation, and [least, most] of each other quantity. SNR is per data bin.

    What a slot shows stands under the key "slots".
    """
    if isinstance(link, Slot):
        frame, (bins, users) = link.frame, link.frame.pilots.shape[-2:]
        sizes = (
            *link.adc_levels.shape[-2:],
            users,
            frame.allocation.any(0).any(-1).sum().item() / bins,
        )
        names = {c.name for c in constellations_of(frame.constellation).each} & set(NAMES)
        return {"slots": _fixed(sorted(names), *sizes)}
    channel, noise, error = map(on_host, (link.channel, link.noise_power, link.channel_error))
    rows = link.antennas * (link.dft_size if link.taps is None else 1)
    power = np.square(abs(channel), dtype=float).sum((-3, -2, -1)) / rows
    snr = (power / np.maximum(noise, np.finfo(noise.dtype).tiny)).clip(1e-10, 1e10)
    counts = link.antennas, link.adc_levels.shape[-1], link.users
    return _fixed([link.constellation], *counts, len(link.data_subcarriers) / link.dft_size) | {
        "snr_db": [10 * math.log10(end) for end in (snr.min(), snr.max())],
        "channel_error": [error.min().item(), error.max().item()],
    }


def _fixed(constellations: list[str], *sizes: float) -> Coverage:
    pairs = zip(SLOT_RANGES, sizes, strict=True)
    return {"constellations": constellations, **{name: [value, value] for name, value in pairs}}


def union(a: Coverage | None, b: Coverage | None) -> Coverage | None:
    if a is None or b is None:
        return a or b
    merged = a | b
    for name in a.keys() & b.keys():
        if name == "slots":
            merged[name] = union(a[name], b[name])
        else:
            values = sorted({*a[name], *b[name]})
            merged[name] = values if name == "constellations" else [values[0], values[-1]]
    return merged


def warn_if_outside(trained_on: Coverage, link: Link | Slot) -> None:
    """The text leaves out values that vary by drop, so that Python shows it once."""
    values = link.samples if isinstance(link, Slot) else link.channel
    if not has_values(values):
        return
    seen, kind = coverage(link), "slot" if isinstance(link, Slot) else "observation"
    if isinstance(link, Slot):
        seen, trained_on = seen["slots"], trained_on.get("slots", {})
    if "constellations" in trained_on:
        faults = _faults(trained_on, seen)
    else:
        faults = [f"it has seen no {kind}"]
    if faults:
        warnings.warn(
            f"This {kind} is outside what the model was trained for: {'; '.join(faults)}. "
            'The estimate may be poorer. Compare with the estimator "ep", or fine-tune the model.',
            OutsideTrainingWarning,
            stacklevel=2,
        )


def _faults(trained_on: Coverage, seen: Coverage) -> list[str]:
    known = trained_on["constellations"]
    faults = [
        f"constellation {c} is not in {known}" for c in seen["constellations"] if c not in known
    ]
    for name in [name for name in seen if name != "constellations"]:
        (low, high), (least, most), slack = trained_on[name], seen[name], _SLACK.get(name, 0)
        if least < low - slack or most > high + slack:
            value = "" if name in ("snr_db", "channel_error") else f" = {least:.3g}"
            faults.append(f"{name}{value} is outside {low:.3g} to {high:.3g}")
    return faults


def checked(trained_on: Coverage) -> Coverage:
    """For what a file holds."""
    of_observations = {name: value for name, value in trained_on.items() if name != "slots"}
    parts = [(trained_on["slots"], SLOT_RANGES)] if "slots" in trained_on else []
    for part, ranges in parts + [(of_observations, RANGES)] * bool(of_observations or not parts):
        if not all(isinstance(name, str) for name in part["constellations"]):
            raise ValueError("trained_on does not name its constellations")
        for name in ranges:
            if [isinstance(end, int | float) for end in part[name]] != [True, True]:
                raise ValueError(f"trained_on has no range for {name}")
    return trained_on
