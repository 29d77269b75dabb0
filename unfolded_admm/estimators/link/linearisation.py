"""The ADC as a gain and a distortion, by Bussgang's theorem. Every estimator starts from this."""

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.quantisers import bussgang

_STRONG_DC = 0.1  # of the output's power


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


def linearised(y: Tensor, levels: Tensor, thresholds: Tensor, power: Tensor) -> Message:
    """y [B, S, M, N] over the gain, and the distortion, for an input of `power` [B, 1, 1, N].

    The levels and thresholds are [B, 1, 1 or N, ...].
    """
    adc = bussgang(levels[:, None], thresholds[:, None], power)
    return Message((y - (1 + 1j) * adc.offset) / adc.gain, adc.distortion_power)


def beside_dc(
    y: Tensor, levels: Tensor, thresholds: Tensor, power: Tensor, plain: Message
) -> tuple[Message, Tensor, Tensor]:
    """In place of `plain` and `power`, where a strong DC offset moves the input off the ADC's
    middle: the linearised samples, the input's power without the DC, and the DC's power."""
    mean, output = y.mean((1, 2), keepdim=True), ofdm.energy(y.mT).mean(1)[:, None, None]
    strong = ofdm.power(mean) > _STRONG_DC * output / y.shape[2]
    if not strong.any():
        return plain, power, torch.zeros_like(power)
    parts = torch.stack([y.real, y.imag])
    levels, thresholds = levels[:, None], thresholds[:, None]
    dc, own = _moments(parts.detach(), thresholds.detach(), power.detach())
    adc = bussgang(levels, thresholds - dc[..., None], own.expand_as(dc))

    # I and Q now differ in their distortion. Favouring the better one by δ adds an image of δ².
    of_real, of_imag = adc.distortion_power
    delta = (of_imag - of_real) / (of_real + of_imag + 2 * own)
    weights = torch.stack([1 + delta, 1 - delta])
    linear = torch.complex(*(dc + weights * (parts - adc.offset) / adc.gain))
    distortion = (weights.square() * adc.distortion_power).mean(0) + delta.square() * own
    found = Message(linear.where(strong, plain.mean), distortion.where(strong, plain.variance))
    return found, own.where(strong, power), dc.square().sum(0) * strong


def _moments(parts: Tensor, thresholds: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """The mean [2, B, 1, 1, N] of a Gaussian input's parts, and its power without that mean.

    The share of the outputs below a threshold t is Φ((t - mean) / deviation), so its probit is a
    line in t. Berkson's weighted least squares fit that line.
    """
    ordered = parts.flatten(2, 3).mT.sort().values.contiguous()
    count, edges = ordered.shape[-1], thresholds[:, 0, 0].expand(*ordered.shape[:-1], -1)
    below = torch.searchsorted(ordered, edges.contiguous())[:, :, None, None]
    share = (below + 0.5).to(parts) / (count + 1)
    probit = torch.special.ndtri(share)
    informative = (below > 0) & (below < count)
    weight = (-probit.square()).exp() / (share * (1 - share)) * (informative + 1e-6)
    middle, level = ((weight * v).sum(-1) / weight.sum(-1) for v in (thresholds, probit))

    # With a single threshold in use the slope is open, and the `power` at the input settles it.
    slope = (2 / power).sqrt()
    for _ in range(8):
        by_power = ((2 + (slope * middle - level).square().sum(0)) / power).sqrt()
        t, z, hold = thresholds - middle[..., None], probit - level[..., None], 1e-3 * power
        fit = (weight * t * z).sum((0, -1)) + hold * by_power
        slope = fit / ((weight * t * t).sum((0, -1)) + hold)
    return middle - level / slope, 2 / slope.square()
