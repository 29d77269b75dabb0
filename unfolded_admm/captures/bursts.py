"""Find a frame's bursts in a stream, and their frequency offsets, from the pilots alone."""

import bisect
import math
import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfolded_admm.captures.correlation import Correlator, Match
from unfolded_admm.captures.recording import Recording
from unfolded_admm.captures.whitening import whitened
from unfolded_admm.estimators.link import matching
from unfolded_admm.phy.frame import Frame

PIECE = 1 << 16  # starts that are tried at a time
RANGE = 2  # of the frequency offset, in subcarriers
WIDEST = 8  # the same, for a second search where the first fails
_CONTEXT = 8  # symbols on either side of a piece, which its whitening sees too


def find_bursts(
    recording: Recording,
    frame: Frame,
    adc: Callable[[np.ndarray], np.ndarray] = np.asarray,
    known_offset: float = 0.0,
) -> list[Match]:
    """The whole bursts. `adc` maps what is read. A burst has one of the pilots [..., S, M, K]."""
    search = _Search(recording, frame, adc, round(2 * known_offset) / 2)
    near, far = torch.arange(-RANGE, RANGE + 0.5, 0.5), torch.arange(RANGE + 1.0, WIDEST + 1)

    def beyond(bursts: list[Match]) -> list[float]:
        return [b.offset for b in bursts if abs(b.offset - known_offset) > RANGE + 0.25]

    found = search.bursts(near)
    if not found or beyond(found):  # such a burst matches in part, and perhaps at a wrong start
        found = search.bursts(torch.cat([-far, near, far]))
    whole = [burst for burst in found if 0 <= burst.start <= recording.length - search.length]
    if len(whole) < len(found):
        warnings.warn(
            f"The stream's ends cut {len(found) - len(whole)} of its bursts, which are left out.",
            stacklevel=2,
        )
    if offsets := beyond(whole):
        warnings.warn(
            f"A frequency offset of {offsets[0]:+.1f} subcarriers lies beyond the range of "
            f"±{RANGE} that is searched in full, so weak bursts may have been missed. Give it as "
            "the frame's frequency_offset.",
            stacklevel=2,
        )
    return whole


class _Search:
    def __init__(
        self,
        recording: Recording,
        frame: Frame,
        adc: Callable[[np.ndarray], np.ndarray],
        centre: float,
    ) -> None:
        self._recording, self._adc, self._centre = recording, adc, centre
        pilots = frame.pilots.reshape(-1, *frame.pilots.shape[-3:]).to(torch.complex64)
        starts, self._size = frame.starts - frame.starts[0], pilots.shape[-2]
        self._window, self._used = frame.delays, frame.used.roll(round(centre))
        self._delays = torch.arange(math.floor(frame.delays[0]), math.ceil(frame.delays[1]) + 1)
        self._correlator = Correlator(pilots, starts, len(self._delays))
        rows, self._pilots = matching.densest(pilots, most=None)
        self._windows = starts[rows, None] + torch.arange(self._size)
        self.length = int(starts[-1]) + self._size
        span = self.length + 2 * self._correlator.margin
        self._piece = lru_cache(span // PIECE + 4)(self._whitened_piece)

    def bursts(self, offsets: Tensor) -> list[Match]:
        reach, margin, end = self._correlator.reach, self._correlator.margin, self._recording.length
        early = int(self._delays[len(self._delays) // 4])
        ranked = []
        # A burst that the stream's ends cut must be found too, or its remains would pass for one.
        for first in tqdm(range(-reach, end, PIECE), "Searching", unit="piece", leave=False):
            low, high = first - margin, min(first + PIECE, end) + margin + reach - 1
            for peak in self._correlator.peaks(self._read(low, high), self._centre + offsets):
                match = peak._replace(start=low + peak.start - early)
                ranked.append((float(matching.strength(self._profile(match)[self._delays])), match))

        kept: list[Match] = []
        for _, match in sorted(ranked, reverse=True):  # a shifted burst matches too, in part
            place = bisect.bisect(kept, match)
            gaps = (abs(match.start - other.start) for other in kept[max(place - 1, 0) : place + 1])
            if all(gap > self.length - self._size // 2 for gap in gaps):
                kept.insert(place, match)
        return [self._timed(self._tuned(match)) for match in kept]

    def _tuned(self, match: Match) -> Match:
        """An offset that lies outside the search also matches, weakly, inside it."""
        y, pilots = (values[:, : matching.MOST_SYMBOLS] for values in self._symbols(match))
        offset, _ = matching.best_offset(y, pilots, self._window, WIDEST, self._centre)
        return match._replace(offset=offset.item())

    def _timed(self, match: Match) -> Match:
        """The start that puts all strong paths inside the delays, around their first quarter."""
        profile, delays = self._profile(match), self._delays
        low, usual = profile.quantile(torch.tensor([0.16, 0.5]))
        chance = max(4 * (usual - low), 0.1 * (profile[delays].max() - usual))
        paths = (profile - usual - chance).clamp_min(0)
        shifts = torch.arange(1 - len(delays), len(delays))
        shifts = shifts[shifts.abs().argsort()]  # where nothing stands out, the start stays
        weights = 1 - 0.3 * (torch.linspace(0, 1, len(delays)) - 0.25).square()
        best = (paths[(shifts[:, None] + delays) % self._size] @ weights).argmax()
        return match._replace(start=match.start + int(shifts[best]))

    def _profile(self, match: Match) -> Tensor:
        y, pilots = self._symbols(match)
        profile = matching.delay_profile(y, pilots, torch.tensor([match.offset]))[0]
        # A window beyond the stream's ends counts as noise, or half a match would tie with a whole.
        return 1 + (profile - 1) * y.flatten(2).any(2).float().mean()

    def _symbols(self, match: Match) -> tuple[Tensor, Tensor]:
        """The samples [1, S, M, N] and the pilots [1, S, M, K] of the symbols that are matched."""
        y = self._read(match.start, match.start + int(self._windows[-1, -1]) + 1)
        return y[self._windows][None], self._pilots[match.variant][None]

    def _read(self, low: int, high: int) -> Tensor:
        """Of the whitened stream, with zeros beyond its ends."""
        numbers = range(low // PIECE, (high - 1) // PIECE + 1)
        parts = (self._piece(n)[max(low - n * PIECE, 0) : high - n * PIECE] for n in numbers)
        return torch.cat(list(parts))

    def _whitened_piece(self, number: int) -> Tensor:
        recording, first, context = self._recording, number * PIECE, _CONTEXT * self._size
        piece = torch.zeros(PIECE, recording.antennas, dtype=torch.complex64)
        if 0 <= first < recording.length:
            last = min(first + PIECE, recording.length)
            low = max(min(first, last - PIECE) - context, 0)
            y = recording.read(low, min(last + context, recording.length))
            white = whitened(self._adc(np.where(np.isfinite(y), y, 0)), self._used)
            piece[: last - first] = white[first - low : last - low]
        return piece
