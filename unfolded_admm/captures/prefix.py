"""Notice rows that are not one DFT window: a prefix left on, a stream, or a part of the bins."""

from collections.abc import Callable

import numpy as np

from unfolded_admm.captures.bins import least_dft_size
from unfolded_admm.captures.capture import Capture
from unfolded_admm.captures.consistency.fit import explained

_CUT = "Cut it into symbols [S, M, N], or describe its bursts with --frame FILE."


def check_whole_grid(values: dict[str, np.ndarray], bins: np.ndarray) -> None:
    """Name two reasons for which the shapes fit in no way."""
    samples, used = values["samples"], bins.sum() if bins.dtype == bool else len(bins)
    if "response" not in values or values["response"].ndim < 2:
        return
    size = values["response"].shape[max(values["response"].ndim - 3, 0)]
    if size in samples.shape:
        return
    if used <= size < least_dft_size(bins) or size == used:
        raise ValueError(
            f"response has {size} subcarriers and samples the shape {samples.shape}, so it seems "
            "to cover the used bins only. Put it on all M bins of the DFT, with 0 elsewhere."
        ) from None
    if samples.ndim == 2 and max(samples.shape) >= 2 * size:
        raise ValueError(
            f"samples {samples.shape} is far longer than the {size} subcarriers of response, so "
            f"it seems to be a stream. {_CUT}"
        ) from None


def check_rows(arrays: dict[str, np.ndarray], bins: np.ndarray, prefix: int | None) -> bool:
    """Compare the rows of samples with what else shows the DFT size. False if nothing does."""
    rows = arrays["samples"].shape[-2]
    if prefix is not None and not 0 <= prefix < rows:
        raise ValueError(f"--cyclic-prefix is {prefix}, but samples has {rows} rows. Pass fewer.")
    axes = {"response": -3, "pilots": -2}
    sizes = {name: arrays[name].shape[axis] for name, axis in axes.items() if name in arrays}
    if bins.dtype == bool:
        sizes["the mask data_subcarriers"] = len(bins)
    for name, size in sizes.items():
        if size != rows - (prefix or 0):
            cure = "If those are the used bins only, give a value for every DFT bin"
            if rows >= 2 * size and arrays["samples"].ndim == 2 and size != len(bins):
                cure = f"It seems to be a stream. {_CUT[:-1]}"
            elif (
                len(set(sizes.values())) == 1
                and size <= rows
                and (bins.dtype == bool or size != len(bins))
            ):
                cure = (
                    f"If the first {rows - size} are the cyclic prefix, pass "
                    f"--cyclic-prefix {rows - size}. Otherwise give a value for every DFT bin"
                )
            raise ValueError(f"samples has {rows} rows but {name} has {size} subcarriers. {cure}.")
    return bool(sizes)


def check_hidden_prefix(whole: Capture, without: Callable[[int], Capture]) -> None:
    """Where only the samples show the DFT size, try the usual sizes just below their length."""
    rows = whole.sizes[0]
    if rows.bit_count() == 1:
        return
    power = 1 << (rows.bit_length() - 1)
    scores = {}
    for size in power, 3 * power // 2:
        if size < rows <= 1.26 * size:
            try:
                scores[rows - size] = explained(without(rows - size).excerpt())
            except ValueError:  # the taps or the subcarriers need a larger DFT
                continue
    if not scores:
        return
    prefix, as_given = max(scores, key=lambda n: scores[n]), explained(whole.excerpt())
    # With a prime factor above 7, a length is a prefix and a DFT more often than a DFT alone.
    unusual = pow(2 * 3 * 5 * 7, rows.bit_length(), rows) != 0
    if _beats(scores[prefix], as_given) or (unusual and not _beats(as_given, scores[prefix])):
        raise ValueError(
            f"samples has {rows} rows, which looks like a DFT of {rows - prefix} with its cyclic "
            f"prefix left on. Pass --cyclic-prefix {prefix} to remove it, or --cyclic-prefix 0 if "
            f"the DFT size is {rows}."
        )


def _beats(score: float, other: float) -> bool:
    return score > 1.2 * other + 15
