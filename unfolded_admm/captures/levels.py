"""ADC levels where a capture omits them, samples that number them, and a simulated ADC."""

from collections.abc import Iterator

import numpy as np

from unfolded_admm.phy.quantisers import lloyd_max

MAX_LEVELS = 1 << 16


def infer_levels(samples: np.ndarray) -> np.ndarray:
    """The levels [..., Q] that samples [..., M, N] show, if they show all of them.

    Gain control may differ from symbol to symbol, so symbols are pooled only as far as needed.
    """
    batch = samples.shape[:-2]
    for rank in range(len(batch), -1, -1):
        rows: list[np.ndarray] = []
        for index in np.ndindex(batch[:rank]):
            shown = _distinct(samples[index])
            if not _complete(shown) or (rows and len(shown) != len(rows[0])):
                break
            rows.append(shown)
        else:
            if all(np.array_equal(row, rows[0]) for row in rows):
                return rows[0].reshape((1,) * len(batch) + (-1,))
            return np.reshape(rows, batch[:rank] + (1,) * (len(batch) - rank) + (-1,))
    count = f"over {MAX_LEVELS}" if len(shown) > MAX_LEVELS else len(shown)
    raise ValueError(
        f"adc_levels is missing, and the {count} distinct values in samples are not the full set "
        "of an ADC. Save adc_levels too, in the units of samples."
    )


def code_range(samples: np.ndarray, levels: np.ndarray) -> tuple[float, float] | None:
    """The lowest code and the step, if the samples are whole numbers that count the levels.

    The codes must span all the levels: 0 to Q-1, 1 to Q, -Q/2 to Q/2-1, or ±1, ±3 and so on.
    """
    codes = np.empty(0)
    for parts in _parts(samples):
        if not np.isfinite(parts).all() or (parts % 1).any() or len(codes) > levels.shape[-1]:
            return None
        codes = np.union1d(codes, parts)
    low, high, steps = codes[0], codes[-1], levels.shape[-1] - 1
    rows = levels.reshape(-1, steps + 1)
    if np.isin(codes, rows.round()).all() and (np.abs(rows - rows.round()) < 0.01).all():
        return None  # the levels are in counts too
    if high - low == steps and low in (0, 1, -(steps + 1) / 2, -steps / 2):
        return low, 1
    if high == -low == steps and (codes % 2 == steps % 2).all():
        return low, 2
    return None


def decode(samples: np.ndarray, levels: np.ndarray, low: float, step: float) -> np.ndarray:
    """Codes [..., M, N] as the levels [..., Q] that they count."""
    real, imag = (
        np.take_along_axis(levels[..., None, :], ((part - low) / step).astype(int), -1)
        for part in (samples.real, samples.imag)
    )
    return real + 1j * imag


def simulate_adc(samples: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The output and the levels [..., Q] of a Lloyd–Max ADC with a gain for each [..., :, :]."""
    if not np.isfinite(samples).all():
        raise ValueError("samples holds NaN or infinity. Remove those symbols.")
    rms = np.sqrt(np.mean(abs(samples).astype(float) ** 2, (-2, -1), keepdims=True) / 2)
    rms = np.where(rms > 0, rms, rms.max() or 1.0)
    adc = lloyd_max(bits)
    unit, edges = adc.levels.numpy(), adc.thresholds.numpy()
    real, imag = (unit[edges.searchsorted(p / rms, "right")] for p in (samples.real, samples.imag))
    return ((real + 1j * imag) * rms).astype(samples.dtype), unit * rms[..., 0]


def _parts(samples: np.ndarray) -> Iterator[np.ndarray]:
    """Real and imaginary parts, a bounded number at a time."""
    for block in np.nditer(samples, ("external_loop", "buffered"), buffersize=1 << 16):
        values = np.asarray(block)
        yield np.concatenate([values.real, values.imag]).astype(float)


def _distinct(samples: np.ndarray) -> np.ndarray:
    shown = np.empty(0)
    for parts in _parts(samples):
        if not np.isfinite(parts).all():
            raise ValueError("samples holds NaN or infinity. Remove those symbols.")
        shown = np.union1d(shown, parts)
        if len(shown) > MAX_LEVELS:
            return shown
    # Values that differ only by rounding error are one level.
    return shown[np.diff(shown, prepend=-np.inf) > 2e-6 * np.abs(shown).max()]


def _complete(shown: np.ndarray) -> bool:
    """Whether these could be all levels of a mid-rise, mid-tread or two's-complement ADC."""
    count, steps = len(shown), np.diff(shown)
    if count < 2:
        return False
    symmetric = np.abs(shown + shown[::-1]).max() < 0.1 * steps.min()
    even = steps.max() < 1.1 * steps.min()
    if count.bit_count() == 1:
        return bool(symmetric or (even and count > 2 and shown[count // 2] == 0))
    return bool((count + 1).bit_count() == 1 and symmetric and even)
