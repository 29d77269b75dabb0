"""Work out which axis of each variable is which.

MATLAB gives every array two axes or more and drops trailing axes of size 1, so a shape has
several readings. All are tried, and the file is ambiguous if more than one fits throughout.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unfolded_admm.captures.options import CaptureOptions

# The axes of each batched variable that are not batch axes.
OWN_AXES = {
    "samples": "MN",
    "taps": "RNK",
    "response": "MNK",
    "pilots": "MK",
    "noise_power": "",
    "adc_levels": "Q",
    "adc_thresholds": "Q",
    "channel_error": "",
    "clean_signal": "DN",
}


class Reading(NamedTuple):
    """Views with the batch axes first, as many in every variable as `samples` has."""

    arrays: dict[str, np.ndarray]
    batch_last: bool
    misfit: str | None  # the first variable that has no place in this reading

    @property
    def sizes(self) -> tuple[int, int]:
        """Antennas and users."""
        channel = self.arrays["taps" if "taps" in self.arrays else "response"]
        return channel.shape[-2], channel.shape[-1]


def arrange(
    values: dict[str, np.ndarray], matlab: bool, least_rows: int, options: CaptureOptions
) -> Reading:
    """`least_rows` is the smallest DFT that has all the data subcarriers."""
    asked = options.batch_axes
    layouts = [False, True] if asked is None else [asked == "last"]
    tried = [reading for last in layouts for reading in _readings(values, matlab, last, options)]
    # If no reading has room for the subcarriers, the message should be about them.
    tried = [r for r in tried if r.arrays["samples"].shape[-2] >= least_rows] or tried
    fits = [reading for reading in tried if reading.misfit is None]
    if not fits:
        raise ValueError(_explain_misfit(values, tried, options))
    first = [reading for reading in fits if not reading.batch_last]
    shape = values["samples"].shape
    if asked is None and any(r.batch_last and r.arrays["samples"].ndim > 2 for r in fits):
        if not first:
            raise ValueError(
                f"samples has shape {shape}, which fits the channel only with the batch axes last, "
                "as in [M, N, symbols]. If that is so, pass --batch-axes last."
            )
        raise ValueError(
            f"samples has shape {shape}, which fits the channel both as [symbols, M, N] and as "
            "[M, N, symbols]. Pass --batch-axes first or --batch-axes last."
        )
    fits = first or fits
    for axis, name in enumerate(("antennas", "users") if matlab else ()):
        if len(counts := sorted({reading.sizes[axis] for reading in fits})) > 1:
            raise ValueError(
                f"MATLAB drops trailing axes of size 1, so the shapes fit {counts[0]} and "
                f"{counts[1]} {name} alike. Pass --{name} {counts[0]} or --{name} {counts[1]}."
            )
    return fits[0]


def _readings(
    values: dict[str, np.ndarray], matlab: bool, last: bool, options: CaptureOptions
) -> Iterator[Reading]:
    """The most literal reading comes first."""
    name = "taps" if "taps" in values else "response"
    for samples in _views(values["samples"], 2, last):
        batch, (rows, antennas) = samples.shape[:-2], samples.shape[-2:]
        yield Reading({"samples": samples}, last, name)
        for channel in _aligned(values[name], 3, batch, matlab, last):
            length, channel_antennas, users = channel.shape[-3:]
            if (
                channel_antennas == antennas
                and _could_span(length, rows, whole_grid=name == "response")
                and options.antennas in (None, antennas)
                and options.users in (None, users)
            ):
                yield _complete(values, {"samples": samples, name: channel}, users, matlab, last)


def _complete(
    values: dict[str, np.ndarray],
    arrays: dict[str, np.ndarray],
    users: int,
    matlab: bool,
    last: bool,
) -> Reading:
    batch, (rows, antennas) = arrays["samples"].shape[:-2], arrays["samples"].shape[-2:]

    def fits(name: str, shape: tuple[int, ...]) -> bool:
        if name == "pilots":
            return _could_span(shape[-2], rows, whole_grid=True) and shape[-1] in (1, users)
        if name == "adc_levels":
            return shape[-1] > 1
        if name == "adc_thresholds" and "adc_levels" in arrays:
            return shape[-1] == arrays["adc_levels"].shape[-1] - 1
        return name != "clean_signal" or (shape[-1] == antennas and shape[:-2] == batch)

    for name, axes in OWN_AXES.items():
        if name in values and name not in arrays:
            views = _aligned(values[name], len(axes), batch, matlab, last)
            view = next((view for view in views if fits(name, view.shape)), None)
            if view is None:
                return Reading(arrays, last, name)
            arrays[name] = view
    return Reading(arrays, last, None)


def _could_span(length: int, rows: int, whole_grid: bool) -> bool:
    """Samples may still have their cyclic prefix, which is a matter for later."""
    return length <= rows and (not whole_grid or 2 * length >= rows)


def _views(array: np.ndarray, own: int, last: bool) -> Iterator[np.ndarray]:
    """`array` as [..., own axes], with none, one or more dropped axes put back."""
    if last:
        array = array.reshape(array.shape + (1,) * (own - array.ndim))
        yield np.moveaxis(array, range(own), range(-own, 0))
        return
    for dropped in range(max(own - array.ndim, 0), max(own, 2 if own else 1)):
        yield array.reshape(array.shape + (1,) * dropped)


def _aligned(
    array: np.ndarray, own: int, batch: tuple[int, ...], matlab: bool, last: bool
) -> Iterator[np.ndarray]:
    """The views of `array` that broadcast to `batch`, with all of its axes."""
    views = list(_views(array, own, last))
    if array.size == max(array.shape, default=1):  # a vector, whichever way it points
        if own:
            vector = array.reshape(-1, *[1] * (own - 1))
            views = [vector, *views] if own == 1 and array.size > 1 else [*views, vector]
        elif array.size in (1, np.prod(batch)) and array.size in (1, *batch):
            views = [array.reshape(batch if array.size > 1 else ())]
    for view in views:
        shape = view.shape[: view.ndim - own]
        while len(shape) > len(batch) and shape[0] == 1 and array.ndim <= 2:
            shape = shape[1:]
        # Batch axes that end an array have lost their trailing ones; others align from the right.
        ones = (1,) * (len(batch) - len(shape))
        shape = shape + ones if last or (matlab and not own) else ones + shape
        if len(shape) == len(batch) and all(s in (1, b) for s, b in zip(shape, batch, strict=True)):
            yield view.reshape(shape + view.shape[view.ndim - own :])


def _explain_misfit(
    values: dict[str, np.ndarray], tried: list[Reading], options: CaptureOptions
) -> str:
    name = str(max(tried, key=lambda reading: len(reading.arrays)).misfit)

    def described(name: str) -> str:
        axes = [*OWN_AXES[name]] if name != "adc_thresholds" else ["Q-1"]
        axes = [*axes, "..."] if options.batch_axes == "last" else ["...", *axes]
        return f"{name} {values[name].shape} as [{', '.join(axes)}]"

    others: list[str] = [n for n in ("samples", "taps", "response") if n in values and n != name]
    others += ["adc_levels"] if name == "adc_thresholds" and "adc_levels" in values else []
    sizes = {"antennas": options.antennas, "users": options.users}
    flags = [f"--{flag} {size}" for flag, size in sizes.items() if size is not None]
    return (
        f"{described(name)} does not fit {' and '.join([*map(described, others), *flags])}. "
        "M is the DFT size, R taps, N antennas, K users, D data subcarriers and Q ADC levels. "
        "Order the axes so, with a batch axis of size 1 where a value is shared."
    )
