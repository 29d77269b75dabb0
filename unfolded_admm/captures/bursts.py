"""Find a frame's bursts in a stream, from its pilots alone."""

import bisect
import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal, stats
from tqdm import tqdm

from unfolded_admm.captures.streams import Recording
from unfolded_admm.phy.frame import Frame

PIECE = 1 << 16  # starts that are tried at a time
_FALSE_ALARM = 1e-9  # the chance that one start in noise passes for a burst
_MOST_SYMBOLS = 16  # whose pilots are matched


def find_bursts(
    recording: Recording, frame: Frame, adc: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> list[int]:
    """The first sample of each whole burst's first window. `adc` maps what is read."""
    matcher = _Matcher(frame)
    size, length, margin = matcher.size, matcher.length, matcher.margin

    def read(low: int, high: int) -> np.ndarray:
        """Without DC, and with zeros beyond the stream's ends."""
        first, last = min(max(low, 0), recording.length - 1), max(min(high, recording.length), 1)
        y = adc(recording.read(first, last))
        padded = np.pad(y - y.mean(0), ((max(first - low, 0), max(high - last, 0)), (0, 0)))
        return padded[: high - low]

    found: list[tuple[float, int]] = []
    # A burst that the stream's ends cut must be found too, or its remains would pass for one.
    firsts = range(-matcher.reach, recording.length, PIECE)
    for first in tqdm(firsts, "Searching", unit="piece", leave=False):
        low, high = first - margin, min(first + PIECE, recording.length) + margin + matcher.reach
        starts = [low + start for start in matcher.peaks(read(low, high))]
        found += [(matcher.whole_match(read(start, start + length)), start) for start in starts]

    kept: list[int] = []
    for _, start in sorted(found, reverse=True):  # a burst also matches in part when it is shifted
        place = bisect.bisect(kept, start)
        if all(abs(start - other) > length - size // 2 for other in kept[max(place - 1, 0) :][:2]):
            kept.insert(place, start)
    whole = [start for start in kept if 0 <= start <= recording.length - length]
    if len(whole) < len(kept):
        warnings.warn(
            f"The stream's ends cut {len(kept) - len(whole)} of its bursts, which are left out.",
            stacklevel=2,
        )
    return whole


class _Matcher:
    """Filters matched to each user's pilots in the symbols that have the most of them.

    Their outputs add in power, so that no phase, channel or frequency offset need be known.
    """

    def __init__(self, frame: Frame) -> None:
        pilots, starts = frame.pilots.numpy(), (frame.starts - frame.starts[0]).tolist()
        counts = (pilots != 0).sum(1)
        dense = (2 * counts >= counts.max(0)) & (counts > 0)
        dense &= (dense.any(1).cumsum() <= _MOST_SYMBOLS)[:, None]
        waves = np.fft.ifft(pilots, axis=1).transpose(0, 2, 1)[dense]
        self.waves = waves / np.linalg.norm(waves, axis=1, keepdims=True)
        self.starts = [starts[symbol] for symbol in dense.nonzero()[0]]
        self.pilots, self.size = pilots, pilots.shape[1]
        self.windows = np.add.outer(starts, np.arange(self.size))
        self.length, self.reach = starts[-1] + self.size, max(self.starts) + self.size
        self.delays = np.arange(math.floor(frame.delays[0]), math.ceil(frame.delays[1]) + 1)
        self.margin = 2 * self.size + abs(self.delays).max()

    def peaks(self, y: np.ndarray) -> list[int]:
        """The start of each match in y [T, N], outside its margins."""
        score, terms = self._score(y), len(self.waves)
        # Signals that fill only part of the band match more by chance, all along their length.
        floor = np.maximum(ndimage.median_filter(score, 2 * self.size + 1), 1)
        peak = score == ndimage.maximum_filter1d(score, 2 * len(self.delays) + 1)
        peak &= score > floor * _threshold(terms * y.shape[1])
        peak[: self.margin] = peak[len(score) - 1 - self.margin :] = False
        return [
            self._timing(score - floor[t], t)
            for t in peak.nonzero()[0]
            if score[t] > floor[t] * _threshold(terms * self._independent_antennas(y[t:]))
        ]

    def whole_match(self, y: np.ndarray) -> float:
        """The power of all pilots in a burst y [length, N], on its strongest path."""
        r = np.fft.fft(y[self.windows], axis=1)
        r = r / (np.linalg.norm(r, axis=1, keepdims=True) + 1e-30)
        profile = np.zeros(self.size)
        for pilots in np.moveaxis(self.pilots, -1, 0):
            unit = pilots / (np.linalg.norm(pilots, axis=1, keepdims=True) + 1e-30)
            profile += (abs(np.fft.ifft(unit.conj()[..., None] * r, axis=1)) ** 2).sum((0, 2))
        return profile[self.delays % self.size].max()

    def _score(self, y: np.ndarray) -> np.ndarray:
        """The mean of -(M - 1) log(1 - |correlation|²), which is exponential in white noise."""
        count = len(y) - self.reach + 1
        energy = np.cumsum(np.pad(abs(y).astype(float) ** 2, ((1, 0), (0, 0))), 0)
        least = 1e-12 * energy[-1] + 1e-300
        energy = energy[self.size :] - energy[: -self.size]
        total = np.zeros(count)
        for wave, start in zip(self.waves, self.starts, strict=True):
            part, own = y[start : start + count + self.size - 1], energy[start : start + count]
            match = abs(signal.oaconvolve(part, wave[::-1, None].conj(), "valid", axes=0)) ** 2
            share = np.minimum(match / np.maximum(own, least), 0.99)
            total += np.where(own > least, -(self.size - 1) * np.log1p(-share), 1).mean(1)
        return total / len(self.waves)

    def _independent_antennas(self, y: np.ndarray) -> float:
        """Antennas that hear one interferer match by chance together, and count as fewer."""
        heard = np.concatenate([y[start : start + self.size] for start in set(self.starts)])
        heard = heard / (np.linalg.norm(heard, axis=0) + 1e-30)
        correlation = heard.conj().T @ heard
        return max(np.trace(correlation).real ** 2 / ((abs(correlation) ** 2).sum() + 1e-30), 1)

    def _timing(self, excess: np.ndarray, peak: int) -> int:
        """The start that puts all strong paths inside `delays`, around its first quarter."""
        starts, place = peak - self.delays, np.linspace(0, 1, len(self.delays))
        paths = np.maximum(excess[starts[:, None] + self.delays] - 0.1 * excess[peak], 0)
        return int(starts[(paths @ (1 - 0.3 * (place - 0.25) ** 2)).argmax()])


def _threshold(terms: float) -> float:
    return stats.gamma.isf(_FALSE_ALARM, terms) / terms
