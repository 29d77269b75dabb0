"""Slots from the arrays in a user's file."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_admm.captures import levels
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.reading import check_sizes
from unfolded_admm.phy.quantisers import MAX_BITS
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.arrays.reading import read_arrays, variable_names

OF_FRAME = ("pilots", "data", "prefix", "constellation", "starts", "delays", "dft_spread")
OF_RECEIVER = ("adc_levels", "adc_thresholds", "noise_power", "rotations", "frequency_offset")
_OF_SLOT = ("input_power", "response", "taps", "response_by_symbol")
_MOST_COARSE_VALUES = 16  # samples with more, and no full set of levels, have full resolution


def holds_slots(path: Path, struct: str | None) -> bool:
    names = variable_names(path, "samples", struct)
    return "data" in names and "data_subcarriers" not in names


@dataclass(frozen=True)
class SavedSlots:
    batch: Slot
    format: str

    @classmethod
    def read(cls, path: Path, options: CaptureOptions) -> "SavedSlots":
        names = ("samples", *OF_FRAME, *OF_RECEIVER, *_OF_SLOT)
        values, kind = read_arrays(path, names, options.struct, ignored(options))
        y = values.pop("samples", np.empty(0))
        arguments = tidied(values, options)
        if not np.iscomplexobj(y):
            raise ValueError("samples is not complex. Save the I and Q branches as I + 1j*Q.")
        count, bins = arguments["data"].shape[:2]
        rows = (count, bins + (options.cyclic_prefix or 0))
        if y.shape[-3:-1] != rows and y.shape[-2:] == rows:
            y = y[..., None]  # MATLAB drops a last axis of size 1
        if y.shape[-3:-1] != rows:
            raise ValueError(
                f"samples has shape {y.shape}, but data asks for [..., {rows[0]}, {rows[1]}, N]: "
                "symbols, samples and antennas. Permute it so, or pass --cyclic-prefix ROWS if "
                "the prefixes are still there, or --frame FILE if it is an uncut stream."
            )
        return cls(slot_of(y[..., rows[1] - bins :, :], arguments, options.adc_bits), kind)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.batch.batch_shape)

    def slot(self, index: tuple[int, ...]) -> Slot:
        return self.batch[index]


def ignored(options: CaptureOptions) -> set[str]:
    return {*options.ignore, *(["constellation"] if options.constellation else [])}


def tidied(values: dict[str, Any], options: CaptureOptions) -> dict[str, Any]:
    """Undo what MATLAB does: doubles for counts, matrices for vectors, and dropped last axes."""
    a = {name: value for name, value in values.items() if name not in options.ignore}
    if missing := [name for name in ("pilots", "data", "prefix") if name not in a]:
        raise ValueError(f"The slot lacks {' and '.join(missing)}. Save variables by those names.")
    if a["data"].ndim < 2:
        raise ValueError(f"data has shape {a['data'].shape}. Save a mask [S, M] or [S, M, K].")
    if a["pilots"].shape[-3:-1] != a["data"].shape[:2] == a["pilots"].shape[-2:]:
        a["pilots"] = a["pilots"][..., None]
    for name in "response", "taps":
        if name in a and a[name].ndim == 2:
            a[name] = a[name][..., None]
    if "response_by_symbol" in a and (dropped := 4 - a["response_by_symbol"].ndim) in (1, 2):
        a["response_by_symbol"] = a["response_by_symbol"][(..., *[None] * dropped)]
    if (prefix := np.asarray(a["prefix"])).size == 1 and prefix.dtype.kind in "iuf":
        a["prefix"] = int(prefix.item()) if float(prefix.item()).is_integer() else prefix.item()
    for name in "starts", "delays", "adc_levels", "adc_thresholds", "rotations":
        if name in a and a[name].ndim == 2 and 1 in a[name].shape:
            a[name] = a[name].ravel()
    if np.ndim(a.get("adc_levels", 0)):
        levels.check_limit(np.shape(a["adc_levels"])[-1])
    told = options.constellation or a.get("constellation", "qpsk")
    if isinstance(told, np.ndarray) and told.dtype.kind in "US":
        told = ",".join(np.char.strip(told.astype(str)).ravel())
    if isinstance(told, str) and "," in told:
        told = told.split(",")
    a["constellation"] = told.squeeze() if isinstance(told, np.ndarray) else told
    return a


def slot_of(y: np.ndarray, arguments: dict[str, Any], adc_bits: int | None) -> Slot:
    """From samples [..., S, M, N] that may be codes, or of full resolution."""
    a, antennas = dict(arguments), y.shape[-1]
    check_sizes(y.shape[-2], antennas, a["pilots"].shape[-1])
    for name in "noise_power", "input_power":
        if name in a and a[name].ndim == 2 and a[name].shape != (*y.shape[:-3], 1):
            a[name] = a[name].ravel() if 1 in a[name].shape else a[name]
    if np.ndim(a.get("frequency_offset", 0)) > y.ndim - 3:
        a["frequency_offset"] = a["frequency_offset"].squeeze()
    if not a.keys() & {"adc_levels", "adc_thresholds"}:
        y = levels.centred(y)
    each = np.moveaxis(y, -1, -3)  # the antennas as a batch axis, since each has its own ADCs
    if adc_bits is None and "adc_levels" not in a:
        try:
            a["adc_levels"] = levels.infer_levels(each)
        except ValueError:
            if len(np.unique(y[..., 0].real)) > _MOST_COARSE_VALUES:
                adc_bits = MAX_BITS
            elif (uniform := levels.uniform_levels(y)) is not None:
                a["adc_levels"] = uniform
            else:
                raise
    elif adc_bits is None and (readings := levels.readings(each, a["adc_levels"].real)):
        rows = np.broadcast_to(a["adc_levels"], (*each.shape[:-2], a["adc_levels"].shape[-1]))
        codes = levels.likeliest(
            readings, lambda codes: _shape_of(levels.decode(each, rows, codes))
        )
        assert codes is not None
        if codes.wrap:
            warnings.warn(codes.describe(), stacklevel=2)
        each = levels.decode(each, rows, codes)
    if adc_bits is not None:
        each, a["adc_levels"] = levels.simulate_adc(each, adc_bits)
        a.pop("adc_thresholds", None)
    return Slot(np.moveaxis(each, -3, -1), **a)


def _shape_of(each: np.ndarray) -> float:
    """How much likelier than white noise the spectra of [..., S, M] are, in nats.

    A wrong reading of the codes smears the guard bands and the channel's fades.
    """
    power = np.mean(abs(np.fft.fft(each)) ** 2, -2) + 1e-300
    nats = -np.log(power / power.mean(-1, keepdims=True)).sum() * each.shape[-2]
    return float(max(nats - 0.5 * power.size, 0))  # chance gives half a nat a bin
