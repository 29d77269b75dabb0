"""A fingerprint of a link that survives rounding.

Hashing a link's bytes would refuse the same link in another precision, and so would hashing
rounded values, whenever one lies at a rounding boundary. Here the link becomes a few numbers
that depend on it smoothly. For each, the sender picks the one of two staggered grids that keeps
it a quarter of a cell or more from every boundary, and tells the receiver which.
"""

import math

import torch
from torch import Tensor

from unfolded_admm.fronthaul.constants import projection
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.link import Link

FEATURES = 4
_LINK_CELL = 2.0**-12  # float32 moves a link's features by about 1e-7
_BASIS_CELL = 2.0**-5
_NEGLIGIBLE = 1e-12  # a power, in units of the ADC's full scale


def features(link: Link, basis: Tensor | None) -> list[float]:
    """`FEATURES` numbers, in cells, of a float64 link without batch axes and of its transform."""
    full_scale = link.adc_levels.abs().amax()
    response = link.data_response() / full_scale
    # Each user counts alike, however weak.
    power = ofdm.power(response).mean((0, 1)) + _NEGLIGIBLE
    shape = response / (power * response.numel()).sqrt()
    noise = link.noise_power / full_scale**2 + _NEGLIGIBLE
    scalars = torch.stack([full_scale, noise, link.channel_error + _NEGLIGIBLE])
    adc = torch.cat([link.adc_levels, link.adc_thresholds]) / full_scale
    sizes = torch.cat([scalars.log(), power.log(), adc])
    return [
        projection("shape 0", shape).item() / _LINK_CELL,
        projection("shape 1", shape).item() / _LINK_CELL,
        projection("sizes", sizes).item() / _LINK_CELL,
        0.0 if basis is None else projection("basis", basis).item() / _BASIS_CELL,
    ]


def choose_grids(values: list[float]) -> int:
    """Bit i is set where value i is nearer to a whole number than to a half."""
    return sum((abs(value - round(value)) < 0.25) << i for i, value in enumerate(values))


def cells(values: list[float], grids: int) -> list[int]:
    return [math.floor(value + (grids >> i & 1) / 2) for i, value in enumerate(values)]
