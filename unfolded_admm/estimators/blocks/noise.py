"""Each antenna's noise power, and the level that a 1-bit ADC hides."""

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.cells import Update
from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.quantisers import bussgang


def input_power(y: Tensor, levels: Tensor, thresholds: Tensor) -> Tensor:
    """The power [B, N] of the Gaussian input that gives the output y [B, S, M, N] its power.

    Two levels say nothing of it, and get the power that they suit best.
    """
    if levels.shape[-1] == 2:
        return torch.pi / 4 * levels.diff()[..., 0].square()
    # One sample's worth of all levels keeps an input that is far too weak or strong finite.
    count, typical = y.shape[1] * y.shape[2], 2 * levels.square().mean(-1)
    output = (ofdm.power(y).sum((1, 2)) + typical) / (count + 1)
    power, factor = output, 16.0
    for _ in range(14):  # bisection, on a log scale
        adc = bussgang(levels, thresholds, power)
        predicted = adc.gain.square() * (power + adc.distortion_power) + 2 * adc.offset.square()
        power, factor = power * factor ** (output - predicted).sign(), factor**0.5
    return power


def likelihood(cells: Update, noise_power: Tensor) -> tuple[Tensor, Tensor]:
    """The slope of the cells' log-likelihood in log σ², and its Fisher information: [B, 1, 1, N].

    A part u of `cells.extrinsic` has the slope (E[u²] - 1) / 2 in the logarithm of v + σ².
    """
    assert cells.excess is not None
    share = noise_power / (4 * cells.deviation.square())
    slope, information = share * cells.excess.real, share**2 * cells.excess.imag
    return slope.sum(1, keepdim=True), information.sum(1, keepdim=True)


def climb(noise_power: Tensor, slope: Tensor, information: Tensor, step: Value) -> Tensor:
    """A step of Fisher scoring on log σ², by a factor of e at most."""
    return noise_power * (step * slope / (information + 4)).clamp(-1, 1).exp()


def level(
    signal: Tensor, cells: Update, noise_power: Tensor, spread: Value, doubt: Value
) -> Tensor:
    """The most probable log powers [B, N], up to a constant, at 1-bit ADCs whose noise is known.

    `signal` [B, N, N] is the covariance of the antennas' signals as estimated so far. Signs depend
    on the ratio alone, so more signal has the likelihood of less noise. What is uncertain in the
    signal looks like noise too, and its power is known only to the share `doubt`. Antennas whose
    signals correlate with ρ have log powers that correlate with |ρ|², of deviation `spread`.
    """
    slope, information = (v[:, 0] for v in likelihood(cells, noise_power))
    uncertain = 1 / (noise_power / (2 * cells.deviation.square())).mean(1) - 1
    unexplained = slope.sum(-1, True) / (information.sum(-1, True) + 1)
    trust = 1 / (1 + information * doubt**2 * (uncertain.square() + unexplained.square()))
    power = signal.diagonal(0, 1, 2).real[:, None]
    prior = spread**2 * ofdm.power(signal) / (power * power.mT) + 1
    seen = trust * (information * (power.log() - power.log().mean(-1, True)) - slope)
    system = (trust * information).mT * prior + torch.eye(len(prior[0]), device=prior.device)
    return (prior @ torch.linalg.solve_ex(system, seen.mT).result)[..., 0]
