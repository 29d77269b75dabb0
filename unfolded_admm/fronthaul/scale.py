"""A block's scale as side information: 19 bits, logarithmic, relative to the ADC's full scale."""

import torch
from torch import Tensor

from unfolded_admm.phy.link import Link

SCALE_BITS = 19
_STEPS_PER_OCTAVE = 1 << 13
_OCTAVES_BELOW = 40


def scale_code(scale: Tensor, link: Link) -> Tensor:
    """The code [B] of the least scale that is not below `scale` [B]. Code 0 stands for zero."""
    octaves = (scale / link.adc_levels.abs().amax(-1)).log2() + _OCTAVES_BELOW
    return (octaves * _STEPS_PER_OCTAVE).ceil().clamp(0, (1 << SCALE_BITS) - 1).long()


def scale_value(code: Tensor, link: Link) -> Tensor:
    octaves = code.double() / _STEPS_PER_OCTAVE - _OCTAVES_BELOW
    return link.adc_levels.abs().amax(-1) * octaves.exp2() * (code > 0)


def in_units_of(scale: Tensor, values: Tensor) -> Tensor:
    """`values` [B, n] over `scale` [B], and zero where the scale is."""
    return values * torch.where(scale > 0, 1 / scale, 0)[:, None]
