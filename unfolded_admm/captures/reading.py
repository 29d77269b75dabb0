"""Read a capture, or say what in it is wrong or ambiguous."""

import os
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from unfolded_admm.captures import bins, levels, prefix
from unfolded_admm.captures.axes import OWN_AXES, arrange
from unfolded_admm.captures.capture import Capture
from unfolded_admm.captures.consistency.fit import explained
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.storage.arrays.reading import read_arrays

NAMES = (*OWN_AXES, "data_subcarriers", "constellation")
MAX_ANTENNAS_OR_USERS = 1024
MAX_VALUES_PER_CHANNEL = 1 << 28  # M N max(N, K), which sets the memory that one symbol needs


def read_capture(path: str | os.PathLike[str], options: CaptureOptions | None = None) -> Capture:
    options = options or CaptureOptions()
    if unknown := [name for name in options.ignore if name not in NAMES]:
        raise ValueError(f"--ignore {unknown[0]} is unknown. Choose from {', '.join(NAMES)}.")
    ignore = {*options.ignore, *(["constellation"] if options.constellation else [])}
    values, kind = read_arrays(path, NAMES, options.struct, ignore)
    constellation = options.constellation or _text(values.pop("constellation", np.array("qpsk")))
    _check_variables(values)
    matlab = kind != "npz"
    vector = bins.as_vector(values.pop("data_subcarriers"))
    try:
        arrays, batch_last, _ = arrange(values, matlab, bins.least_dft_size(vector), options)
    except ValueError:
        prefix.check_whole_grid(values, vector)
        raise
    rows_confirmed = prefix.check_rows(arrays, vector, options.cyclic_prefix)
    clean_signal, samples = arrays.pop("clean_signal", None), arrays["samples"]
    check_sizes(samples.shape[-2] - (options.cyclic_prefix or 0), *_channel(arrays).shape[-2:])

    readings = []
    if options.adc_bits is not None:
        samples, arrays["adc_levels"] = levels.simulate_adc(samples, options.adc_bits)
        arrays.pop("adc_thresholds", None)
    elif "adc_levels" in arrays:
        levels.check_limit(arrays["adc_levels"].shape[-1])
        readings = levels.readings(samples, arrays["adc_levels"].real)
    else:
        samples = samples if "adc_thresholds" in arrays else levels.centred(samples)
        levels.check_shared_by_antennas(samples)
        arrays["adc_levels"] = levels.infer_levels(samples)

    def without(rows: int, codes: levels.Codes | None) -> Capture:
        return Capture(
            arrays={**arrays, "samples": samples[..., rows:, :]},
            data_subcarriers=bins.zero_based(
                vector, samples.shape[-2] - rows, matlab, options.index_base
            ),
            constellation=constellation_named(constellation).name,
            clean_signal=None,
            codes=codes,
            batch_last=batch_last,
            format=kind,
        )

    cut = options.cyclic_prefix or 0
    codes = levels.likeliest(readings, lambda codes: explained(without(cut, codes).excerpt()))
    if codes:
        warnings.warn(codes.describe(), stacklevel=2)
    capture = replace(without(cut, codes), clean_signal=clean_signal)
    if clean_signal is not None and clean_signal.shape[-2] != len(capture.data_subcarriers):
        raise ValueError(
            f"clean_signal has {clean_signal.shape[-2]} rows for {len(capture.data_subcarriers)} "
            "data subcarriers. Save it on those alone, or pass --ignore clean_signal."
        )
    capture.validate()
    if options.cyclic_prefix is None and not rows_confirmed:
        prefix.check_hidden_prefix(capture, partial(without, codes=codes))
    return capture


def check_sizes(rows: int, antennas: int, users: int) -> None:
    for name, size, limit in (
        ("The DFT size", rows, bins.MAX_DFT_SIZE),
        ("The number of antennas", antennas, MAX_ANTENNAS_OR_USERS),
        ("The number of users", users, MAX_ANTENNAS_OR_USERS),
        ("M x N x max(N, K)", rows * antennas * max(antennas, users), MAX_VALUES_PER_CHANNEL),
    ):
        if size > limit:
            raise ValueError(
                f"{name} is {size:,}, over the limit of {limit:,}. Check the order of the axes, "
                "and give each OFDM symbol a place of its own on a batch axis."
            )


def _channel(arrays: dict[str, np.ndarray]) -> np.ndarray:
    return arrays["taps" if "taps" in arrays else "response"]


def _text(value: np.ndarray) -> str:
    if value.size != 1 or value.dtype.kind not in "US":
        raise ValueError(
            f"constellation is {value!s:.40}, not a name. Save text such as '16qam', "
            "or pass --constellation 16qam."
        )
    name = value.item()
    return name.decode("latin1") if isinstance(name, bytes) else str(name)


def _check_variables(values: dict[str, np.ndarray]) -> None:
    missing = [
        name for name in ("samples", "data_subcarriers", "noise_power") if name not in values
    ]
    if "taps" not in values and "response" not in values:
        missing.append("taps (or response)")
    if missing:
        raise ValueError(
            f"The capture lacks {' and '.join(missing)}. Save variables by those names; "
            "`unfolded-admm simulate -o sample.mat` writes an example."
        )
    if "taps" in values and "response" in values:
        raise ValueError(
            "The capture has the channel twice, as taps and as response. "
            "Pass --ignore response or --ignore taps."
        )
    for name, value in values.items():
        if value.dtype.kind not in "biufc":
            raise ValueError(f"{name} holds {value.dtype}, not numbers. Save a numeric array.")
    if not np.iscomplexobj(values["samples"]):
        raise ValueError(
            "samples is real. Save the I and Q branches as complex(I, Q), or I + 1j*Q."
        )
