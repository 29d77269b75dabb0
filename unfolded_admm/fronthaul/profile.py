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


def fit_profile(power: Tensor, energy: Tensor) -> Tensor:
    """The code [B] under which Gaussians of `energy` [B, n] are most likely."""
    shapes = torch.arange(2 * _KNEES, device=power.device)
    power = power[:, None]
    noisy = power + _knee(shapes[:_KNEES])[:, None]
    candidates = torch.cat([noisy, power.square() / noisy], 1) + _FLOOR
    fit = (candidates.reciprocal() @ energy[..., None])[..., 0] / energy.shape[1]
    steps = (10 * fit.log10() / _GAIN_STEP_DB).round().clamp(-_GAINS // 2, _GAINS // 2 - 1)
    gain = 10 ** (steps * _GAIN_STEP_DB / 10)
    # The last term settles ties, which arise when all modes have the same power.
    cost = candidates.log_().mean(-1) + gain.log() + fit / gain + 1e-9 * shapes.double()
    shape = cost.argmin(-1)
    return shape * _GAINS + steps.gather(1, shape[:, None])[:, 0].long() + _GAINS // 2


def variance(code: Tensor, power: Tensor) -> Tensor:
    """Of the coefficients of modes of `power` [B, n]."""
    shape, steps = code[:, None] // _GAINS, code[:, None] % _GAINS - _GAINS // 2
    noisy = power + _knee(shape)
    gain = 10 ** (steps.double() * _GAIN_STEP_DB / 10)
    return gain * (torch.where(shape < _KNEES, noisy, power.square() / noisy) + _FLOOR)


def signal_share(code: Tensor, power: Tensor) -> Tensor:
    """The part of that variance which the users cause."""
    return power / (power + _knee(code[:, None] // _GAINS))


def _knee(shape: Tensor) -> Tensor:
    return 10 ** ((15 - _KNEE_STEP_DB * (shape % _KNEES).double()) / 10)
