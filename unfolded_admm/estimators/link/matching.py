"""Are the pilots there at all, and at which CFO? This needs no channel and no common phase."""

import math

import torch
from torch import Tensor

from unfolded_admm.estimators.link.phases import phasor
from unfolded_admm.phy import ofdm

_COARSE, _FINE = 0.5, 1 / 16  # the steps of the search, in subcarriers
_RIVAL = 0.3  # of the best offset's strength, from which another one is looked at
_TIE = 0.3  # of one user's match, by which noise may favour one of two equal offsets
MOST_SYMBOLS = 16


def densest(pilots: Tensor, most: int | None = MOST_SYMBOLS) -> tuple[Tensor, Tensor]:
    """The first symbols in which a user has its most `pilots` [..., S, M, K], and these."""
    counts = (pilots != 0).sum(-2).reshape(-1, pilots.shape[-3], pilots.shape[-1]).amax(0)
    dense = (2 * counts >= counts.amax(0)) & (counts > 0)
    rows = dense.any(1).nonzero()[:most, 0]
    return rows, pilots[..., rows, :, :] * dense[rows, None]


def delay_profile(y: Tensor, pilots: Tensor, offset: Tensor) -> Tensor:
    """The power [B, M] of the pilots' correlation at each delay. Chance gives 1 on average.

    y [B, S, M, N] is in time, and has the CFO `offset` [B]. The pilots are [B or 1, S, M, K].
    """
    size = y.shape[-2]
    ramp = phasor(-2 * math.pi / size * offset[:, None] * torch.arange(size).to(offset))
    r = torch.fft.fft(y.mT * ramp[:, None, None])
    # All users' pilot bins set the scale, or a silent user would match another's leakage.
    shapes = pilots / ofdm.power(pilots).sum(-2, keepdim=True).sqrt().clamp_min(1e-12)
    sounding = (shapes != 0).any(-2).sum(-1)
    usual = ofdm.power(shapes).sum(-1) / sounding.clamp_min(1)[..., None]
    energy = (ofdm.power(r) * usual[:, :, None]).sum(-1, keepdim=True)
    correlations = (
        torch.fft.ifft(r * own.conj()[:, :, None], norm="forward") for own in shapes.unbind(-1)
    )
    total = sum((ofdm.power(one) / (energy + 1e-30)).sum((1, 2)) for one in correlations)
    return total / ((sounding[..., None, None] * (energy > 0)).sum((1, 2)) + 1e-9)


def strength(profile: Tensor) -> Tensor:
    """Of the paths in some delays of a profile. Squaring mutes the delays that hold only noise."""
    return (profile - 1).clamp_min(0).square().sum(-1)


def best_offset(
    y: Tensor, pilots: Tensor, window: tuple[float, float], widest: float, centre: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The CFO [B] within `centre` ± `widest` at which the paths in the `window` are strongest,
    and the mean of the `delay_profile` over the window there."""
    delays = _delays(window, y.shape[-2])

    def best_of(offsets: Tensor) -> tuple[Tensor, Tensor]:
        profiles = torch.stack([delay_profile(y, pilots, one)[:, delays] for one in offsets])
        prior = 1 - 0.002 * (offsets - centre).abs()  # the smaller offset wins a tie
        place = (strength(profiles) * prior).argmax(0, keepdim=True)
        return offsets.gather(0, place)[0], profiles.mean(-1).gather(0, place)[0]

    coarse = centre + torch.arange(-widest, widest + _COARSE / 2, _COARSE).to(y.real)
    rough, _ = best_of(coarse[:, None].expand(-1, len(y)))
    fine = torch.arange(-_COARSE / 2, _COARSE / 2 + _FINE / 2, _FINE).to(y.real)
    offset, match = best_of(rough + fine[:, None])
    if pilots.shape[-1] > 1:
        offset = _among_ports(y, pilots, delays, offset, centre)
    return offset, match


def _among_ports(
    y: Tensor, pilots: Tensor, delays: Tensor, offset: Tensor, centre: float
) -> Tensor:
    """One DMRS port's pilots are another's, a subcarrier or two further. So where a user is weak,
    late or silent, a wrong `offset` matches as well as the right one.

    Of such rivals, the one at which most users match wins. Each user counts alike, however weak,
    and at any delay. In a tie, the offset nearest to the `centre` wins.
    """
    offsets = offset + torch.arange(-2, 3).to(offset)[:, None]
    together = torch.stack([strength(delay_profile(y, pilots, one)[:, delays]) for one in offsets])
    is_rival = together >= _RIVAL * together[2]
    if (is_rival.sum(0) == 1).all():
        return offset
    users = pilots.split(1, -1)
    each = torch.stack(
        [torch.stack([strength(delay_profile(y, own, one)) for own in users]) for one in offsets]
    ).sqrt()
    score = each.sum(1) * is_rival
    is_tied = score >= score.amax(0) - _TIE * each[2].amax(0)
    nearest = (offsets - centre).abs().where(is_tied, math.inf).argmin(0, keepdim=True)
    return offsets.gather(0, nearest)[0]


def _delays(window: tuple[float, float], size: int) -> Tensor:
    return torch.arange(math.floor(window[0]), math.ceil(window[1]) + 1) % size
