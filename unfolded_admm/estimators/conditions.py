"""What learned values may depend on. Each is shifted and scaled to lie between about -2 and 2."""

import math

import torch
from torch import Tensor

from unfolded_admm.estimators.planar import Matrix
from unfolded_admm.estimators.units import UnitLink
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.link import Link

CONDITIONS = 8


def shared_conditions(link: Link) -> Tensor:
    """Those that a batch shares: the ADC (twice), the constellation, the load and the grid."""
    levels = link.adc_levels.shape[-1]
    values = (
        4 / levels**2,
        4 / math.sqrt(levels) - 1.5,
        math.log2(constellation_named(link.constellation).bits) - 1.5,
        math.log2(link.users / link.antennas) / 2,
        2 * len(link.data_subcarriers) / link.dft_size - 1,
    )
    return link.adc_levels.new_tensor(values)


def conditions(link: UnitLink, response: Matrix, input_power: Tensor, shared: Tensor) -> Tensor:
    """[B, CONDITIONS]: the antennas' redundancy, the SNR, the channel error, then `shared`."""
    own = [
        # A finer ADC's distortion is far less correlated than a 1-bit ADC's.
        2 * (1 + shared[0] * _redundancy(link, response)).log(),
        (input_power / link.noise_power).log() / 4 - 1,
        (link.mismatch / input_power + 1e-4).log() / 4 + 2,
    ]
    return torch.cat([torch.stack(own, -1), shared.expand(input_power.shape[0], -1)], -1)


def _redundancy(link: UnitLink, response: Matrix) -> Tensor:
    """How many other antennas repeat an antenna's 1-bit distortion, by the arcsine law: [B].

    The layer takes the antennas' errors as independent, which they are not behind a strong user
    whose phases at the array nearly agree.
    """
    real, imag = (part.flatten(2) for part in response)
    cross = imag @ real.mT
    covariance = real @ real.mT + imag @ imag.mT, cross - cross.mT
    noise = link.noise_power[:, None] * link.pilot_spectrum.shape[-2]
    scale = (1.001 * (real.square() + imag.square()).sum(-1) + noise).rsqrt()
    correlation = torch.stack(covariance) * scale[:, :, None] * scale[:, None]
    shared = ((correlation.asin() - correlation) * correlation).sum(0) / (math.pi / 2 - 1)
    return shared.triu(1).sum((1, 2)) * (2 / real.shape[1])
