"""Each antenna's gain, which the ADCs hide if they give only signs or clip most samples."""

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.cells import Update
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate, LinkValues, per_slot
from unfolded_admm.estimators.link.frontend import likelihood
from unfolded_admm.phy import ofdm

_POWER_PRECISION = 25.0  # of the prior of an antenna's log power
_COMMON_VARIANCE = 100.0  # of what all antennas' log powers share; it takes up a common misfit
_LEAST_INFORMATION = 2.0  # on a log power; below it, the slope rests on a few flipped signs
_CLIPPING = 0.25  # the outermost threshold's square over the input power, at which half is clipped
_BLUR = 8.0  # chosen on validation slots with a gain control that is 8 to 20 dB off


def agc_gain(
    given: Given, link: LinkEstimate, adc: Update, v: LinkValues, alike_noise: float = 0.0
) -> Tensor:
    """Signs hide the gain, and the fit drifts. The factor [B, 1, 1, N] on each antenna's power.

    Where the noise is not told either, it is taken as alike at all antennas by the share
    `alike_noise`. An antenna whose signs flip less often then has the stronger input.
    """
    covariance = link.covariance(given)
    power = covariance.diagonal(0, 1, 2).real[:, None, None]
    input_power = given.input_power + given.dc_power
    if not given.knows_noise:
        total, wanted = power + link.noise_power, input_power
        if alike_noise and not given.knows_power:
            information, snr = (
                likelihood(adc, link.noise_power)[1],
                (total / link.noise_power).log(),
            )
            shared = wanted.amin(-1, True) > 0.999 * wanted.amax(-1, True)  # one AGC serves all
            weight = alike_noise * shared * information / (information + _POWER_PRECISION)
            factor = (weight * (snr - snr.mean(-1, True)).clamp(-1, 1)).exp()
            wanted = wanted * factor / factor.mean(-1, True)
        return wanted / total
    wanted = (input_power - link.noise_power).clamp_min(0.01 * input_power)
    if given.knows_power:
        return wanted / power
    likely = likely_powers(covariance, adc, link.noise_power, v.level_spread, v.level_doubt)
    move = likely[:, None, None] - power.log()
    gain = (per_slot(v.level_step) * (move - move.mean(-1, True))).clamp(-0.5, 0.5).exp()
    return gain * wanted.mean(-1, True) / (gain * power).mean(-1, True)


def likely_powers(
    signal: Tensor, cells: Update, noise_power: Tensor, spread: Value, error: Value
) -> Tensor:
    """The most probable log powers [B, N], up to a constant, at 1-bit ADCs whose noise is known.

    `signal` [B, N, N] is the covariance of the antennas' signals as estimated so far. Signs depend
    on the ratio alone, so more signal has the likelihood of less noise. What is uncertain in the
    signal looks like noise too, and its power is known only to the share `error`. Antennas whose
    signals correlate with ρ have log powers that correlate with |ρ|², of deviation `spread`.
    """
    slope, information = (v[:, 0] for v in likelihood(cells, noise_power))
    uncertain = 1 / (noise_power / (2 * cells.deviation.square())).mean(1) - 1
    unexplained = slope.sum(-1, True) / (information.sum(-1, True) + 1)
    few_flips = _LEAST_INFORMATION / (information.mean(-1, True) + 1e-9)
    weight = 1 / (1 + few_flips + information * error**2 * (uncertain**2 + unexplained**2))
    power = signal.diagonal(0, 1, 2).real[:, None]
    prior = spread**2 * ofdm.power(signal) / (power * power.mT) + _COMMON_VARIANCE
    evidence = weight * (information * (power.log() - power.log().mean(-1, True)) - slope)
    system = (weight * information).mT * prior + torch.eye(len(prior[0]), device=prior.device)
    return (prior @ torch.linalg.solve_ex(system, evidence.mT).result)[..., 0]


def clips(threshold: Tensor, input_power: Tensor) -> Tensor:
    """Where the outermost `threshold` cuts off half of the samples' parts or more."""
    return threshold.square() < _CLIPPING * input_power


@torch.no_grad()
def clipped_gain(prediction: Message, cells: Update, threshold: Tensor) -> Tensor:
    """The factor [B, 1, 1, N] on each antenna's power, behind ADCs that clip most samples.

    Only the few samples near a threshold show the gain, so the channel's step, which counts on
    all, hardly moves it. This is half a step of Fisher scoring on the `cells`. It waits until the
    `prediction` is sharp against the outermost `threshold`.
    """
    mean, variance = cells.message
    score = (mean - prediction.mean) * (2 / (variance + prediction.variance))
    slopes = torch.view_as_real(prediction.mean) * torch.view_as_real(score)
    slope, information = (v.sum((1, 2, 4))[:, None, None] for v in (slopes, slopes.square()))
    blur = _BLUR * cells.deviation.square().mean(1, keepdim=True) / threshold.square()
    return (slope / ((information + _POWER_PRECISION) * (1 + blur))).clamp(-0.5, 0.5).exp()
