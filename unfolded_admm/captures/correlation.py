"""Filters matched to a frame's pilots, over time, frequency offsets and sets of pilots."""

import math
from typing import NamedTuple

import torch
from scipy import ndimage, stats
from scipy.fft import next_fast_len
from torch import Tensor

from unfolded_admm.estimators.link.matching import delay_profile, densest
from unfolded_admm.phy import ofdm

_FALSE_ALARM = 1e-9  # the chance that one start in noise passes for a burst
_CONFUSION = 1e-6  # the chance that other symbols on the pilots' bins do
_USUAL_TRIES = 100  # offsets times sets of pilots
_FEW_PILOTS = 6  # in a symbol; so few cannot be told from others


class Match(NamedTuple):
    start: int  # the first sample of the first window
    offset: float  # in subcarriers
    variant: int  # which set of pilots


class Correlator:
    """It takes each user's pilots [V, S, M, K] in the symbols that have the most of them.

    The filters' outputs add in power, so that no phase or channel need be known.
    """

    def __init__(self, pilots: Tensor, starts: Tensor, spread: int) -> None:
        """`starts` counts from the first window. Paths lie up to `spread` samples apart."""
        rows, dense = densest(pilots)
        waves = torch.fft.ifft(dense, dim=-2).movedim(1, 0).mT.to(torch.complex64)
        waves = torch.nn.functional.normalize(waves, dim=-1)
        self._waves = [own[:, own.any((0, 2))] for own in waves]  # [V, users, M] for each symbol
        self._starts, self._size, self._spread = starts[rows].tolist(), pilots.shape[-2], spread
        self._terms, self._pilots = sum(own.shape[1] for own in self._waves), dense
        self.reach = self._starts[-1] + self._size
        self.margin = 2 * self._size + spread

    def peaks(self, y: Tensor, offsets: Tensor) -> list[Match]:
        """The matches in y [T, N] outside its margins, with their strongest path at delay 0."""
        shares = self._shares(y, offsets).flatten(0, 1)
        best, which = shares.max(0)
        # In white noise, -(M - 1) log(1 - |correlation|²) is exponential with the mean 1.
        score, usual = (
            -(self._size - 1) * (-share.clamp_max(0.99)).log1p().numpy()
            for share in (best, shares.mean(0))
        )
        # Signals that fill only part of the band match more by chance, all along their length.
        floor = ndimage.median_filter(usual, 2 * self._size + 1).clip(1)

        peak = score == ndimage.maximum_filter1d(score, 2 * self._spread + 1)
        chance = _FALSE_ALARM / len(shares)
        peak &= score > floor * _threshold(chance, self._terms * y.shape[1])
        peak[: self.margin] = peak[len(score) - self.margin :] = False
        found = []
        for t in peak.nonzero()[0].tolist():
            variant, place = divmod(int(which[t]), len(offsets))
            heard = torch.stack([y[t + start :][: self._size] for start in self._starts])
            terms = self._terms * _independent_antennas(heard.flatten(0, 1))
            on_bins = self._score_on_bins(heard, self._pilots[variant], offsets[place])
            in_time = score[t] / floor[t]
            if in_time > _threshold(chance, terms) and on_bins > _threshold(_CONFUSION, terms):
                found.append(Match(t, offsets[place].item(), variant))
        return found

    def _score_on_bins(self, heard: Tensor, pilots: Tensor, offset: Tensor) -> float:
        """Against the power on the pilots' bins alone, where another slot's pilots lie too."""
        count = int(pilots.count_nonzero()) / self._terms
        share = float(delay_profile(heard[None], pilots[None], offset[None])[0, 0]) / count
        return -(count - 1) * math.log1p(-min(share, 0.99)) if count > _FEW_PILOTS else math.inf

    def _shares(self, y: Tensor, offsets: Tensor) -> Tensor:
        """The mean of |correlation|², [V, offsets, starts]. Offsets are multiples of a half."""
        size, count = self._size, len(y) - self.reach + 1
        halves = next_fast_len(-(-(count + size) // (2 * size)))
        length, shifts = 2 * size * halves, (2 * halves * offsets).round().long().tolist()
        energy = torch.nn.functional.pad(ofdm.power(y.T).double().cumsum(1), (1, 0))
        energy = energy[:, size:] - energy[:, :-size]
        weights = (1 / energy.clamp_min(1e-6 * energy.mean() + 1e-30)).float()
        total = torch.zeros(len(self._waves[0]), len(offsets), count)
        for start, waves in zip(self._starts, self._waves, strict=True):
            filters = torch.fft.fft(waves, length).conj().resolve_conj()
            for part, weight in zip(y[start:].T, weights[:, start : start + count], strict=True):
                spectrum = torch.fft.fft(part[: count + size - 1], length)
                turned = torch.stack([spectrum.roll(-shift) for shift in shifts])
                for own, users in zip(total, filters, strict=True):
                    for matched in users:
                        output = torch.fft.ifft(turned * matched)[:, :count]
                        own.addcmul_(ofdm.power(output), weight)
        return total / (self._terms * y.shape[1])


def too_few_pilots(pilots: Tensor, antennas: int) -> bool:
    """Whether a burst whose pilots [V, S, M, K] are as strong as the noise would be missed."""
    counts = densest(pilots.reshape(-1, *pilots.shape[-3:]))[1].count_nonzero(-2).amax(0)
    counts = counts[counts > 0].double()
    score = (float(counts.mean()) - 1) * math.log(2)  # half of their bins' power matches
    return score < _threshold(_FALSE_ALARM / _USUAL_TRIES, len(counts) * antennas)


def _independent_antennas(heard: Tensor) -> float:
    """Antennas that hear one interferer match by chance together, and count as fewer."""
    heard = torch.nn.functional.normalize(heard, dim=0, eps=1e-30)
    correlation = heard.mH @ heard
    return max(float(correlation.trace().real ** 2 / (ofdm.power(correlation).sum() + 1e-30)), 1)


def _threshold(chance: float, terms: float) -> float:
    """What a mean of exponential terms exceeds with that chance."""
    return float(stats.gamma.isf(chance, terms) / terms)
