"""Faults of single receiver chains: a DC offset, a dead antenna, and one that is out of step."""

import math
import warnings

import torch
from scipy import special
from torch import Tensor

from unfolded_admm.captures.consistency.symbols import shortest_lag
from unfolded_admm.estimators.blocks.spreading import on_bins
from unfolded_admm.estimators.diagnostics.misfit import ModelMismatchWarning
from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot, SlotEstimate

_LEAST_DC = 0.003  # of the power; less does little harm
_MOST_CHANNEL_ERROR = 0.05  # a worse estimate may put a fade on the wrong antenna
_CLEAR = 5.0  # standard deviations


class Chains:
    """Each antenna of an observation [B], against what the pilots and the other antennas predict.

    `replicas` [R, B, M, N] are samples that were simulated from its link.
    """

    def __init__(self, observation: Observation, replicas: Tensor) -> None:
        self.link, self.samples, self.replicas = observation, observation.samples, replicas
        self.by_lag = self._match(self.samples)
        self.usual = torch.stack([self._match(y)[0] for y in replicas[:4]]).mean(0)

    def out_of_step(self) -> list[str]:
        """Shift back one antenna after another, for as long as that restores the match."""
        samples, by_lag = self.samples, self.by_lag
        lags: dict[int, int] = {}
        while 2 * len(lags) + 2 <= len(self.usual) and self._lost(by_lag).any():
            gains = (by_lag.amax(0) - by_lag[0]) * self._lost(by_lag)
            antenna = len(gains) - 1 - int((gains > 0.999 * gains.max()).flip(0).byte().argmax())
            if gains[antenna] < _CLEAR:
                break
            lags[antenna], samples = shortest_lag(by_lag[:, antenna]), samples.clone()
            samples[..., antenna] = samples[..., antenna].roll(-lags[antenna], -1)
            by_lag = self._match(samples)
        return [] if self._lost(by_lag).any() else [_out_of_step(*item) for item in lags.items()]

    def dead(self) -> list[str]:
        seen, usual = _swing(self.samples), torch.stack(list(map(_swing, self.replicas))).amin(0)
        if (self.link.channel_error > _MOST_CHANNEL_ERROR).any():
            return _dead(seen == 0)
        lost, best = self._lost(self.by_lag), self.by_lag.amax(0)
        share = self.by_lag[0] / self.usual.clamp_min(_CLEAR)
        deaf = lost & (best < (0.2 * self.usual).clamp_min(4.5)) & (share < 0.4 * share.max())
        deaf &= (
            (share.max() > 0.4) & (self.by_lag[0].max() > _CLEAR) & (2 * deaf.sum() <= len(deaf))
        )
        return _dead(deaf | (seen <= torch.where(lost, 0.4, 0.02) * usual))

    def dc_offsets(self) -> list[str]:
        link = self.link
        seen, usual = _unit(self.samples).mean(-2), _unit(self.replicas).mean((0, -2))
        # A pilot on the DC bin makes an offset of any error in the channel, and data there scatter.
        pilot = (link.pilot_spectrum()[..., 0, :] != 0).expand_as(seen).any(-1)
        bins = len(link.data_subcarriers) if 0 in link.data_subcarriers else link.dft_size
        offsets = (seen - usual)[~pilot | pilot.all()]
        share = torch.minimum(*(ofdm.power(v.mean(0)) for v in (offsets, seen)))
        share = share * (_swing(self.samples) > 0)
        chance = 12 * offsets.var(0, correction=0).clamp_min(1 / bins) / len(offsets)
        return _dc(share * (share > chance + 12 / bins * pilot.all()))

    def _lost(self, by_lag: Tensor) -> Tensor:
        return (self.usual > _CLEAR) & (by_lag[0] < 0.6 * self.usual)

    def _match(self, samples: Tensor) -> Tensor:
        """The correlation [lag, N] with the prediction, in its deviations where there is none."""
        link, r = self.link, ofdm.to_frequency(_unit(samples - samples.mean(-2, keepdim=True)))
        scale = link.antenna_power().clamp_min(1e-300).rsqrt()[:, None]
        g, bins = link.data_response() * scale[..., None], link.data_subcarriers
        predicted = (link.pilot_spectrum() * scale).expand_as(r).clone()
        others = g @ g.mH * (1 - torch.eye(link.antennas))
        weighted = r[:, bins] / (ofdm.power(g).sum(-1) + 0.5)
        predicted[:, bins] += (others @ weighted[..., None])[..., 0]
        terms = predicted.conj() * r
        deviation = (ofdm.power(terms).sum((0, 1)) / 2).sqrt().clamp_min(1e-300)
        return torch.fft.ifft(terms.sum(0), dim=0, norm="forward").real / deviation


def slot_faults(slot: Slot) -> list[str]:
    """Of one slot, from each antenna's correlation with a linear receiver's symbols."""
    with warnings.catch_warnings(action="ignore", category=ModelMismatchWarning):
        estimate = BussgangLMMSE()(slot)  # the receiver itself judges the model
    assert isinstance(estimate, SlotEstimate)
    assert estimate.symbols is not None
    y, frame = slot.samples, slot.frame
    bins, swing = y.shape[1], _swing(y)
    r = ofdm.to_frequency((y - y.mean((0, 1))) * slot.rotation(estimate.frequency_offset).conj())
    x = frame.pilots + on_bins(estimate.symbols, frame)
    matched = torch.einsum("smk,smn->mnk", x.conj(), r)
    chance = torch.einsum("smk,smn->nk", ofdm.power(x), ofdm.power(r)).clamp_min(1e-30)
    profile = (ofdm.power(torch.fft.ifft(matched, dim=0, norm="forward")) / chance).mean(-1)

    users, best = x.shape[-1], profile.amax(0)
    by_chance = special.gammainccinv(users, 1e-4 / bins) / users
    dead = (swing == 0) | ((best < 2 * by_chance) & (best.max() > 10 * by_chance))
    first, last = math.floor(frame.delays[0]), math.ceil(frame.delays[1])
    inside = profile[torch.arange(first, last + 1) % bins].amax(0)
    shifted = ~dead & (best > 2 * by_chance) & (inside < 0.3 * best)
    lags = [shortest_lag(column) for column in profile.mT]
    usual = [lag for n, lag in enumerate(lags) if not (dead | shifted)[n]]
    findings = _dead(dead)
    for n in shifted.nonzero()[:, 0].tolist() if usual else []:
        findings.append(_out_of_step(n, lags[n] - sorted(usual)[len(usual) // 2]))
    power = ofdm.power(estimate.signal).mean((0, 1)) + estimate.noise_power
    return findings + _dc(ofdm.power(estimate.dc) / (power + ofdm.power(estimate.dc)) * ~dead)


def _unit(y: Tensor) -> Tensor:
    return y / ofdm.power(y).mean(-2, keepdim=True).clamp_min(1e-300).sqrt()


def _swing(y: Tensor) -> Tensor:
    """Each antenna's power without its DC, over the strongest one's, from y [B, M, N]."""
    power = (y - y[:, :1]).var(1, correction=0)  # exactly 0 for a stuck output
    return (power / power.amax(-1, keepdim=True).clamp_min(1e-30)).mean(0)


def _named(mask: Tensor) -> str:
    return ", ".join(f"antenna {n}" for n in mask.nonzero()[:, 0].tolist()) + " (counted from 0)"


def _dead(mask: Tensor) -> list[str]:
    text = f"The users are not heard at {_named(mask)}. Likely cause: a dead or stuck chain, or a "
    return [text + "loose cable. Mend it, or leave it out."] if mask.any() else []


def _out_of_step(antenna: int, lag: int) -> str:
    return (
        f"The samples of antenna {antenna} (counted from 0) are out of step: they come about "
        f"{abs(lag)} {'later' if lag > 0 else 'earlier'} than the others'. Shift them back."
    )


def _dc(share: Tensor) -> list[str]:
    if not (large := share > _LEAST_DC).any():
        return []
    return [
        f"There is a DC offset at {_named(large)}, of up to {share.max():.0%} of the power. It "
        "wastes the ADC's range, so calibrate the radio. Slots and streams allow for it; for "
        "an Observation, subtract it from samples, adc_levels and adc_thresholds."
    ]
