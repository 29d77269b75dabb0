"""The door of every estimator: the user's units go out, and the channel error comes in."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.link import Link

# A noise power of zero would make penalties infinite, so SNRs are capped at 100 dB.
LEAST_NOISE = 1e-10


class UnitLink(NamedTuple):
    """A link in units of `scale`, in which the ADC input is of order 1."""

    scale: Tensor  # [...]
    response: Tensor  # complex [..., D, N, K], the mean of G given the channel estimate
    pilot_spectrum: Tensor  # complex [..., M, N], likewise
    mismatch: Tensor  # [...], the power of what `response` misses, per data bin and antenna
    pilot_mismatch: Tensor  # [..., M], the same for the pilots
    noise_power: Tensor  # [...]
    levels: Tensor  # [..., Q]
    thresholds: Tensor  # [..., Q-1]

    def antenna_power(self) -> Tensor:
        """The mean power at each ADC's input, [..., N]."""
        data = torch.view_as_real(self.response).flatten(-2).square().sum(-3).sum(-1)
        pilots = torch.view_as_real(self.pilot_spectrum).square().sum(-3).sum(-1)
        missed = self.mismatch * self.response.shape[-3] + self.pilot_mismatch.sum(-1)
        dft_size = self.pilot_spectrum.shape[-2]
        return (data + pilots + missed[..., None]) / dft_size + self.noise_power[..., None]


def in_adc_units(link: Link, trust_channel: bool = False) -> UnitLink:
    """With `trust_channel`, the channel estimate is taken as exact, as the paper does."""
    top_level, user_power = link.adc_levels.abs().amax(-1), link.user_power()
    # A 1-bit ADC's levels may be plain signs, whatever the size of its input.
    reach = 8 * (user_power.sum(-1) + link.noise_power).detach().sqrt()
    scale = torch.where(reach > 0, torch.minimum(top_level, reach), top_level)
    unit = link.map(lambda field, _: field)
    name = "response" if link.taps is None else "taps"
    error = torch.zeros_like(link.channel_error) if trust_channel else link.channel_error
    # For ĥ = h + e, h has the mean ĥ / (1 + ε), and ε times the power of that mean is left unknown.
    setattr(unit, name, link.channel * (1 / (scale * (1 + error)))[..., None, None, None])
    unknown = (error / (scale * (1 + error)) ** 2)[..., None] * user_power
    response, pilot_spectrum = unit.data_response(), unit.pilot_spectrum()
    mismatch = unknown.sum(-1)
    pilot_mismatch = mismatch.new_zeros(*mismatch.shape, link.dft_size)
    if link.pilots is not None:
        weights = mismatch[..., None] if link.pilots.shape[-1] == 1 else unknown
        pilot_mismatch = (ofdm.power(link.pilots) * weights[..., None, :]).sum(-1)
    noise_power = (link.noise_power.sqrt() / scale).square().clamp_min(LEAST_NOISE)
    return UnitLink(
        scale=scale,
        response=response,
        pilot_spectrum=pilot_spectrum.expand(*unit.channel.shape[:-3], -1, -1)
        if link.pilots is None
        else pilot_spectrum,
        mismatch=mismatch,
        pilot_mismatch=pilot_mismatch,
        noise_power=noise_power,
        levels=link.adc_levels / scale[..., None],
        thresholds=link.adc_thresholds / scale[..., None],
    )
