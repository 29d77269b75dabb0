"""ADC levels where a capture omits them, samples that number them, and a simulated ADC."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from unfolded_admm.phy.quantisers import MAX_BITS, lloyd_max

MAX_LEVELS = 1 << 16


def check_limit(count: int) -> None:
    if count > MAX_LEVELS:
        raise ValueError(
            f"adc_levels has {count:,} values, over the limit of {MAX_LEVELS:,}. "
            "List each level once."
        )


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


def centred(samples: np.ndarray) -> np.ndarray:
    """Whole-number codes, moved to where their mean shows that their zero lies.

    A truncating ADC's two's complement has it half a step below 0, and offset binary of b bits at
    2^(b-1) - 0.5.
    """
    mean, step = samples.mean(dtype=complex), 0
    for parts in _parts(samples):
        if not np.isfinite(parts).all() or (parts % 1).any() or abs(parts).max() > 2**32:
            return samples
        step = np.gcd.reduce(parts.astype(np.int64), initial=step)
    low, spread = min(samples.real.min(), samples.imag.min()), samples.real.std()
    middles = [2.0**bits - 0.5 for bits in range(17)]
    for zero in [-step / 2] + (middles if low >= 0 else []):
        slack = step / 4 if zero < 0 else max(0.25, min(0.1 * zero, spread))
        if max(abs(mean.real - zero), abs(mean.imag - zero)) < slack:
            return samples - zero * (1 + 1j)
    return samples


def uniform_levels(samples: np.ndarray) -> np.ndarray | None:
    """Those of a fine ADC, if a weak signal shows a few evenly spaced values from its middle."""
    shown = _distinct(samples)
    if not 2 < len(shown) <= 1 << MAX_BITS or not shown[0] < 0 < shown[-1]:
        return None
    step = np.diff(shown).min()
    places = (shown - shown[0]) / step
    if abs(places - places.round()).max() > 0.01 or places[-1] > 2 * len(shown):
        return None
    return np.linspace(shown[0], shown[-1], round(places[-1]) + 1)


def check_shared_by_antennas(samples: np.ndarray) -> None:
    """Antennas with their own gain controls would pass for one finer ADC."""
    first = samples[(0,) * (samples.ndim - 2)]
    own = [_distinct(column) for column in first.T]
    if all(map(_complete, own)) and max(map(len, own)) < len(_distinct(first)):
        raise ValueError(
            "adc_levels is missing, and each antenna shows levels of its own, as behind separate "
            "gain controls. Divide each antenna's gain out of samples and the channel, or save a "
            "slot, which takes levels for each antenna."
        )


class Codes(NamedTuple):
    """A sample is `low` + `step` x its cell, modulo `wrap` for an unsigned two's complement."""

    low: float
    step: float
    wrap: int = 0

    def describe(self) -> str:
        if self.wrap:
            return "samples holds whole numbers, read as two's complement that was saved unsigned."
        return (
            f"samples holds whole numbers, read as codes: {self.low:g} is the first of adc_levels."
        )


def readings(samples: np.ndarray, levels: np.ndarray) -> list[Codes]:
    """The ways in which the samples, if they are whole numbers, count the levels.

    The codes must span all the levels: 0 to Q-1, 1 to Q, -Q/2 to Q/2-1, or ±1, ±3 and so on.
    """
    codes = np.empty(0)
    for parts in _parts(samples):
        if not np.isfinite(parts).all() or (parts % 1).any() or len(codes) > levels.shape[-1]:
            return []
        codes = np.union1d(codes, parts)
    low, high, count = codes[0], codes[-1], levels.shape[-1]
    rows, steps = levels.reshape(-1, count), count - 1
    if np.isin(codes, rows.round()).all() and (np.abs(rows - rows.round()) < 0.01).all():
        return []  # the levels are in counts too
    found = []
    if high - low == steps and low in (0, 1, -count / 2, -steps / 2):
        found.append(Codes(low, 1))
    elif high == -low == steps and (codes % 2 == steps % 2).all():
        found.append(Codes(low, 2))
    wrap = int(high) + 1
    if low == 0 and wrap.bit_count() == count.bit_count() == 1 and (wrap > 2 or not found):
        cells = (codes + count // 2) % wrap
        found += [Codes(-count / 2, 1, wrap)] * bool(cells.min() == 0 and cells.max() == steps)
    return found


def likeliest(found: list[Codes], score: Callable[[Codes], float]) -> Codes | None:
    """0 to Q-1 may be offset binary or two's complement. The second must `score` clearly better."""
    if len(found) == 2 and score(found[1]) > 1.2 * score(found[0]) + 15:
        return found[1]
    return found[0] if found else None


def decode(samples: np.ndarray, levels: np.ndarray, codes: Codes) -> np.ndarray:
    """Codes [..., M, N] as the levels [..., Q] that they count."""
    cells = (((part - codes.low) / codes.step).astype(int) for part in (samples.real, samples.imag))
    real, imag = (
        np.take_along_axis(levels[..., None, :], cell % (codes.wrap or MAX_LEVELS), -1)
        for cell in cells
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
