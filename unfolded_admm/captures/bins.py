"""`data_subcarriers` as a mask or as indices, counted from zero, from one or around DC."""

import numpy as np
import torch

from unfolded_admm.phy.checks import data_bins

MAX_DFT_SIZE = 1 << 16


def as_vector(value: np.ndarray) -> np.ndarray:
    """A bool mask or float indices."""
    if value.size != max(value.shape, default=1) or value.size > MAX_DFT_SIZE:
        raise ValueError(
            f"data_subcarriers has shape {value.shape}. Save one vector of indices or one mask "
            f"for the whole capture, within the limit of {MAX_DFT_SIZE} bins."
        )
    vector = value.ravel()
    if vector.dtype == bool or (len(vector) > 2 and np.isin(vector, (0, 1)).all()):
        return vector.astype(bool)
    if np.iscomplexobj(vector) or not np.isfinite(vector).all() or (vector % 1).any():
        raise ValueError("data_subcarriers holds values that are not whole. Save DFT bin numbers.")
    return vector.astype(float)


def least_dft_size(vector: np.ndarray) -> int:
    return len(vector) if vector.dtype == bool else max(len(vector), int(np.abs(vector).max()))


def zero_based(vector: np.ndarray, dft_size: int, matlab: bool, base: int | None) -> np.ndarray:
    """Bins [D] from 0 to M-1, in the file's order."""
    if vector.dtype != bool:
        low, high = vector.min(), vector.max()
        if base == 1 and low < 1:
            raise ValueError(
                f"data_subcarriers holds {low:g}, so it is not one-based. Pass --index-base 0."
            )
        if base is None and matlab and low >= 1 and high < dft_size:
            raise ValueError(
                f"data_subcarriers runs from {low:g} to {high:g}, so it could be zero-based or "
                "one-based. Pass --index-base 1 if DC is bin 1, as in MATLAB's indexing, or "
                "--index-base 0 if DC is bin 0. A logical mask needs neither."
            )
        if base is None and low >= 1 and high == dft_size:
            if not matlab:
                raise ValueError(
                    f"data_subcarriers holds {high:g}, but zero-based bins end at {dft_size - 1}. "
                    "If they are one-based, pass --index-base 1."
                )
            base = 1
        vector = vector - (base or 0)
    return data_bins(vector, dft_size, torch.device("cpu")).numpy()
