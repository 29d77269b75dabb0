"""How the variance of a mode's coefficient follows from the mode's power λ.

It depends on the estimator, so the sender fits it to each block: gain x (λ + knee) for a signal
that still holds noise, or gain x λ² / (λ + knee) for one that has been denoised.
"""

import torch
from torch import Tensor

PROFILE_BITS = 15  # 6 for the shape, 9 for the gain
_KNEES = 32  # for each of the two shapes, from +15 dB down
_KNEE_STEP_DB = 2.5
_GAINS = 512  # centred on 0 dB
_GAIN_STEP_DB = 0.25
_FLOOR = 1e-9
_FAINT = 1e-4  # of the mean over a block's modes


def fit_profile(power: Tensor, energy: Tensor) -> Tensor:
    """The code [B] under which Gaussians of `energy` [B, n] are most likely."""
    coarse = torch.arange(2, 2 * _KNEES, 4, device=power.device).expand(len(power), -1)
    centre = _best(coarse, power, energy) // _GAINS
    return _best(centre[:, None] + torch.arange(-2, 2, device=power.device), power, energy)


def variance(code: Tensor, power: Tensor) -> Tensor:
    """Of the coefficients of modes of `power` [B, n]."""
    shape, steps = code[:, None] // _GAINS, code[:, None] % _GAINS - _GAINS // 2
    return _gain(steps) * _shaped(shape, power)


def signal_share(code: Tensor, power: Tensor) -> Tensor:
    """The part of that variance which the users cause."""
    return power / (power + _knee(code[:, None] // _GAINS))


def _best(shapes: Tensor, power: Tensor, energy: Tensor) -> Tensor:
    """The code of the likeliest of `shapes` [B, candidates], with its gain."""
    candidates = _shaped(shapes[..., None], power[:, None])
    # A mode that is empty, and expected to be, says nothing about the gain. Nor does it matter how
    # far below `faint` its variance is put.
    faint = _FAINT * energy.mean(-1, keepdim=True) + _FLOOR**3
    counts = (energy > faint) | (power > _FAINT * power.mean(-1, keepdim=True))
    weighted = energy * counts / counts.sum(-1, keepdim=True)
    fit = (candidates.reciprocal() @ weighted[..., None])[..., 0]
    steps = (10 * fit.log10() / _GAIN_STEP_DB).round().clamp(-_GAINS // 2, _GAINS // 2 - 1)
    inverse = candidates.mul_(_gain(steps)[..., None]).add_(faint[..., None]).reciprocal_()
    cost = (inverse @ (energy + faint)[..., None])[..., 0] - inverse.log_().sum(-1)
    # This settles ties, which arise when all modes have the same power.
    cost += 1e-9 * power.shape[1] * shapes.double()
    codes = shapes * _GAINS + steps.long() + _GAINS // 2
    return codes.gather(1, cost.argmin(-1, keepdim=True))[:, 0]


def _shaped(shape: Tensor, power: Tensor) -> Tensor:
    noisy = power + _knee(shape)
    return torch.where(shape < _KNEES, noisy, power.square() / noisy) + _FLOOR


def _gain(steps: Tensor) -> Tensor:
    return 10 ** (steps.double() * _GAIN_STEP_DB / 10)


def _knee(shape: Tensor) -> Tensor:
    return 10 ** ((15 - _KNEE_STEP_DB * (shape % _KNEES).double()) / 10)
