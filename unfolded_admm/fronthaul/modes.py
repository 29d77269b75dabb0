"""The channel's eigenmodes, in a form that rounding the channel cannot upset.

Eigenvectors have no phase of their own, and repeated eigenvalues leave even their directions
open. So the users' powers are detuned by up to 1%, a small uneven diagonal splits the null space,
and phases are set against a reference vector. Any fixed choice of these constants fails on some
channels, so there are several variants, and the sender names one that is safe on its channel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.fronthaul.constants import pattern
from unfolded_admm.phy import ofdm

ROUNDING = 2e-7  # the relative error of a channel that has been through float32
_DETUNING = 0.01
_DIAGONAL = 1e-6  # of the mean power at an antenna
_LEAST_POWER = 1e-12
_SAFE_ANGLE = 1e-3  # by which rounding may rotate an eigenvector


class Modes(NamedTuple):
    vectors: Tensor  # complex [B, D, N, N], one mode a column
    power: Tensor  # [B, D, N], ascending
    power_error: Tensor  # [B, D, N], the relative change that rounding may cause
    margin: Tensor  # [B, D, N], above 1 where rounding leaves the vector in place


def eigenmodes(response: Tensor, variant: int) -> Modes:
    """The modes of G Gᴴ, for a `response` [B, D, N, K] of at most about unit power."""
    subcarriers, antennas, users = response.shape[1:]
    device = response.device
    detuning = 1 + _DETUNING * pattern(f"users {variant}", subcarriers, 1, users).to(device)
    gram = (response * detuning) @ response.mH
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    loading = _DIAGONAL * diagonal.mean((1, 2), keepdim=True) + _LEAST_POWER
    ramp = torch.arange(1, antennas + 1, device=device)
    diagonal += loading * (ramp + pattern(f"diagonal {variant}", antennas).to(device) / 4)
    power, vectors = torch.linalg.eigh(gram)

    reference = torch.view_as_complex(pattern(f"phase {variant}", antennas, 2)).to(device)
    overlap = (reference / reference.norm()) @ vectors
    size = ofdm.power(overlap).sqrt()
    vectors = vectors * torch.where(size > 0, overlap.conj() / size, 1)[..., None, :]

    # To first order, mode i of G Gᴴ moves by 2 σᵢ ‖δG‖, and rotates by that over its gap.
    shift = 2 * ROUNDING * (power * power[..., -1:]).sqrt()
    rotation = torch.nn.functional.pad(shift[..., 1:] / power.diff().clamp_min(1e-300), (1, 1))
    angle = torch.maximum(rotation[..., 1:], rotation[..., :-1]) + ROUNDING
    return Modes(vectors, power, shift / power, _SAFE_ANGLE * (10 * size).clamp_max(1) / angle)
