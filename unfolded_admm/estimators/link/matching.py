"""Are the pilots there at all, and at which CFO? This needs no channel and no common phase."""

import math

import torch
from torch import Tensor

from unfolded_admm.estimators.link.phases import phasor
from unfolded_admm.phy import ofdm

_COARSE, _FINE = 0.5, 1 / 16  # the steps of the search, in subcarriers
_TIE = 0.025  # of the strength, by which noise may favour one of two equal matches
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
    shapes = torch.nn.functional.normalize(pilots, dim=-2)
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
    delays = torch.arange(math.floor(window[0]), math.ceil(window[1]) + 1) % y.shape[-2]

    def best_of(offsets: Tensor) -> tuple[Tensor, Tensor]:
        profiles = torch.stack([delay_profile(y, pilots, one)[:, delays] for one in offsets])
        # One DMRS port's pilots are another's, a subcarrier further. The smaller offset wins a tie.
        distance = (offsets - centre).abs()
        prior = 1 - 0.002 * distance - _TIE * (distance / _COARSE - 1).clamp(0, 1)
        place = (strength(profiles) * prior).argmax(0, keepdim=True)
        return offsets.gather(0, place)[0], profiles.mean(-1).gather(0, place)[0]

    coarse = centre + torch.arange(-widest, widest + _COARSE / 2, _COARSE).to(y.real)
    rough, _ = best_of(coarse[:, None].expand(-1, len(y)))
    fine = torch.arange(-_COARSE / 2, _COARSE / 2 + _FINE / 2, _FINE).to(y.real)
    return best_of(rough + fine[:, None])
