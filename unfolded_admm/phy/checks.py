"""Turn users' arguments into tensors, and say what is wrong with an argument."""

import difflib
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from statistics import mode
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy.quantisers import midpoints

_USUAL_KEYS = {
    "epochs": "steps",
    "max_epochs": "steps",
    "iterations": "steps",
}  # other tools' words


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not least <= cast(int, value) <= most:
        span = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} is {value!r}. Use a whole number {span}.")


def check_number(name: str, value: object, sign: str = "") -> None:
    """`sign` is "", "positive" or "non-negative"."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.integer | np.floating)
        or not math.isfinite(value)
        or (sign and value < 0)
        or (sign == "positive" and value == 0)
    ):
        raise ValueError(f"{name} is {value!r}. Use a finite {sign + ' ' if sign else ''}number.")


def check_share(name: str, value: Any) -> None:
    check_number(name, value)
    if not 0 <= value <= 1:
        raise ValueError(f"{name} is {value!r}. Use a share from 0 to 1.")


def check_decibels(name: str, value: Any) -> None:
    check_number(name, value)
    if abs(value) > 300:  # single precision ends near 380 dB
        raise ValueError(f"{name} is {value!r}. It is in dB: use a value from -300 to 300.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}. Use true or false.")


def check_keys(keys: Iterable[str], known: Sequence[str], prefix: str = "") -> None:
    for key in keys:
        if key not in known:
            raise ValueError(
                f"Nothing reads the key {prefix}{key}. The nearest known one is "
                f"{prefix}{nearest(key, known)}. Correct it, or leave it out."
            )


def nearest(key: str, known: Sequence[str]) -> str:
    """By their letters, or by initials, as lr is to learning_rate."""
    initials = "".join(word[:1] for word in key.split("_"))
    meant = _USUAL_KEYS.get(key, initials if len(initials) > 1 else "")
    return meant if meant in known else difflib.get_close_matches(key.lower(), known, 1, 0)[0]


def has_values(tensor: Tensor) -> bool:
    """False while a graph is traced, as by `torch.export`. Checks of values are then left out."""
    return not (torch.compiler.is_compiling() or tensor.is_meta)


def anywhere(condition: Tensor) -> bool:
    return has_values(condition) and bool(condition.any())


def on_host(tensor: Tensor) -> np.ndarray:
    """For checks, which take NumPy a fraction of PyTorch's time. Empty where it has no values."""
    return tensor.numpy(force=True) if has_values(tensor) else np.empty((0, *tensor.shape[-1:]))


def numeric(name: str, value: Any) -> Tensor:
    """Any array or number as a tensor of its own type."""
    if isinstance(value, Tensor):
        return value.resolve_conj()
    try:
        array = np.asarray(value)
        # Torch takes neither reversed strides nor a foreign byte order.
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is {value!r:.60}, not numbers. Pass a NumPy array, a tensor or a number."
        ) from None


def precision_of(samples: Tensor) -> torch.dtype:
    return torch.float64 if samples.dtype in (torch.complex128, torch.float64) else torch.float32


def checked(name: str, value: Any, axes: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A finite tensor of `dtype` whose last axes are `axes`, one letter each."""
    tensor = numeric(name, value)
    if tensor.is_complex() and not dtype.is_complex:
        raise ValueError(f"{name} is complex but must be real. Pass its real part.")
    if tensor.ndim < len(axes) or tensor.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)} but needs [{', '.join(['...', *axes])}], "
            "with no empty axis. Keep an axis even where its size is 1."
        )
    tensor = tensor.to(device=device, dtype=dtype)
    parts = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    if not np.isfinite(on_host(parts)).all():
        where = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        raise ValueError(
            f"{name} holds {tensor[where].item()} at index {where}. Remove NaN and infinity."
        )
    return tensor


def non_negative(name: str, value: Tensor) -> Tensor:
    if (on_host(value) < 0).any():
        raise ValueError(
            f"{name} is {value.min().item():g} but cannot be negative. "
            "If it is in dB, pass 10 ** (value / 10)."
        )
    return value


def data_bins(value: Any, dft_size: int, device: torch.device) -> Tensor:
    """Indices or a mask as zero-based bins [D], in the order given."""
    if torch.compiler.is_compiling() and isinstance(value, np.ndarray) and value.dtype == bool:
        value = np.flatnonzero(value)  # a graph cannot count a mask
    bins = numeric("data_subcarriers", value).to(device)
    if bins.ndim != 1 or (bins.dtype == torch.bool and len(bins) != dft_size):
        raise ValueError(
            f"data_subcarriers has shape {tuple(bins.shape)}. "
            f"Pass indices [D] or a bool mask [{dft_size}]."
        )
    if bins.dtype == torch.bool:
        bins = bins.nonzero()[:, 0]
    if bins.is_complex() or (bins.is_floating_point() and anywhere(bins != bins.round())):
        raise ValueError("data_subcarriers holds values that are not whole. Pass DFT bin numbers.")
    if len(bins) == 0:
        raise ValueError("data_subcarriers is empty. Name at least one bin.")
    listed = bins.tolist() if has_values(bins) else []
    if outside := [value for value in listed if not -dft_size <= value < dft_size]:
        raise ValueError(
            f"data_subcarriers holds {outside[0]:g}, but samples has {dft_size} rows. "
            f"Bins are zero-based, 0 to {dft_size - 1}; negative ones count back from DC."
        )
    if len({value % dft_size for value in listed}) < len(listed):
        raise ValueError(
            f"data_subcarriers names bin {mode(int(v) % dft_size for v in listed)} more than once. "
            "List each bin once, or pass a mask of type bool."
        )
    return bins.long() % dft_size


def check_adc(levels: Tensor, thresholds: Tensor) -> None:
    low, high, between = on_host(levels)[..., :-1], on_host(levels)[..., 1:], on_host(thresholds)
    if levels.shape[-1] < 2 or (high <= low).any():
        raise ValueError(
            f"adc_levels must hold two or more values in ascending order, but has {_row(levels)}. "
            "Sort them, and list each once."
        )
    if thresholds.shape[-1] != levels.shape[-1] - 1:
        raise ValueError(
            f"adc_thresholds has {thresholds.shape[-1]} values for {levels.shape[-1]} levels. "
            f"Pass the {levels.shape[-1] - 1} finite thresholds between them."
        )
    if ((between < low) | (between > high)).any() or (np.diff(between) <= 0).any():
        raise ValueError(
            f"adc_thresholds {_row(thresholds)} do not ascend between adc_levels {_row(levels)}. "
            "Give both in the units of samples."
        )


def snap_to_levels(samples: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Samples [..., M, N] set on their exact levels, and their cell numbers [..., M, N, 2]."""
    batch = np.broadcast_shapes(samples.shape[:-2], levels.shape[:-1])
    shape = (*batch, *samples.shape[-2:], 2)
    parts = torch.view_as_real(samples.detach()).expand(shape).flatten(-3).contiguous()
    levels = levels.expand(*batch, -1)
    cells = _cells_of(parts, midpoints(levels))
    exact = levels.gather(-1, cells)
    # Enough slack for printed digits, too little for a wrong scale or an analogue signal.
    known, miss = on_host(levels), abs(on_host(parts - exact))
    slack = np.minimum(0.25 * np.diff(known).min(-1), 0.01 * abs(known).max(-1))
    if (astray := miss.max(-1) > slack).any():
        row = tuple(np.argwhere(astray)[0])
        value = parts[row][miss[row].argmax()].item()
        advice = "Only a Slot can have other levels for each antenna."
        if not (on_host(parts) % 1).any():
            advice = (
                "If these are its codes, pass the level of each, as in levels[i] + 1j * levels[q]. "
                "A file may hold codes only if both outermost ones occur in it."
            )
        raise ValueError(
            f"samples holds {value:.6g}, which is none of adc_levels "
            f"{_row(levels[row])}. Pass the ADC's output, with adc_levels in the same units. "
            f"{advice}"
        )
    return torch.view_as_complex(exact.reshape(shape)), cells.reshape(shape)


def _cells_of(parts: Tensor, edges: Tensor) -> Tensor:
    """How many of the `edges` [..., Q-1] lie below each of the `parts` [..., n]."""
    if edges.shape[-1] > 15 or not parts.is_cpu or not has_values(parts):
        return torch.searchsorted(edges.contiguous(), parts, out_int32=True)
    # Counting is several times as fast as a search among so few.
    above = parts.numpy()[..., None, :] > edges.numpy(force=True)[..., None]
    return torch.from_numpy(above.view(np.uint8).sum(-2, dtype=np.uint8).astype(np.int32))


def common_batch(shapes: dict[str, tuple[int, ...]]) -> torch.Size:
    try:
        return _broadcast(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch axes do not broadcast: {listed}. Batch axes come first and align from "
            "the right; insert an axis of size 1 where a value is shared."
        ) from None


@lru_cache(256)
def _broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    # Torch's own function first imports SymPy, which takes seconds.
    return torch.Size(np.broadcast_shapes(*shapes))


def _row(values: Tensor) -> str:
    first = values.reshape(-1, values.shape[-1])[0].tolist()
    return "[" + ", ".join(f"{v:.4g}" for v in first[:8]) + (", ...]" if len(first) > 8 else "]")


def check_device(device: object) -> None:
    if isinstance(device, torch.dtype):
        raise ValueError(
            f"to takes a device, and got {device}. The precision is that of the samples: "
            "build the input from complex64 or complex128 ones."
        )


def length(given: Any) -> int:
    """The size of the first batch axis."""
    if not given.batch_shape:
        raise TypeError(f"This {type(given).__name__} has no batch axis, and so no len().")
    return given.batch_shape[0]
