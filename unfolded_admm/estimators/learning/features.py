"""What learned values may depend on. Each is shifted and scaled to lie between about -2 and 2."""

import math
from statistics import fmean

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import Channel
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.symbols import Alphabet
from unfolded_admm.estimators.learning.values import squash
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.phy.ofdm import power

COUNTS, SLOT_COUNTS, LLR_COUNTS = (11, 4), (16, 6), (20, 9)  # of the link, and of each user


def conditions(c: Channel, input_power: Tensor, levels: int, constellation: Alphabet) -> Tensor:
    """What no layer changes, [B, 1, 1, 8]: the antennas' redundancy, the SNR, the channel error,
    the ADC (twice), the constellation, the load and the grid."""
    input_power, noise = (v.mean(-1, keepdim=True) for v in (input_power, c.noise_power))
    mismatch = c.on_data(c.mismatch).mean((-2, -1), keepdim=True)
    own = [
        # A finer ADC's distortion is far less correlated than a 1-bit ADC's.
        2 * (1 + 4 / levels**2 * _redundancy(c.response, noise * c.pilots.shape[-2])).log(),
        (input_power / noise).log() / 4 - 1,
        (mismatch / input_power + 1e-4).log() / 4 + 2,
    ]
    sizes = noise.new_tensor(of_sizes(c, levels, constellation))
    return joined(*own, sizes.view(1, 1, 1, -1))


def of_sizes(c: Channel, levels: int, constellation: Alphabet) -> list[float]:
    bins, antennas, users = c.response.shape[-3:]
    return [
        4 / levels**2,
        4 / math.sqrt(levels) - 1.5,
        fmean(math.log2(min(one.bits or 8, 8)) for one in constellation.each) - 1.5,
        math.log2(users / antennas) / 2,
        2 * bins / c.pilots.shape[-2] - 1,
    ]


def of_messages(
    conditions: Tensor,
    c: Channel,
    adc: tuple[Tensor, ...],
    to_symbols: Message,
    from_symbols: Message,
) -> tuple[Tensor, Tensor]:
    """The link's features [B, S, 1, 11], and each user's [B, S, K, 4].

    `adc` holds the variances to and from the ADC, and its normalised innovation.
    """
    ratios = 1 + adc[0] / c.noise_power, adc[1] / c.noise_power, adc[2] + 0.1
    to_adc, from_adc, innovation = (ratio.log().mean(-1, keepdim=True) for ratio in ratios)
    link = joined(conditions, to_adc / 3, squash(from_adc / 3, 3), squash(3 * innovation, 3))
    return link, _of_users(c, to_symbols, from_symbols)


def for_rare_cases(
    softness: Tensor, temperature: Tensor, link: Tensor, users: Tensor
) -> tuple[Tensor, Tensor]:
    """Two cases are too rare to learn from nothing: redundant antennas start out with softer
    cells, and a user whose symbols scatter more than predicted with a higher temperature."""
    return softness * (link[..., :1] / 2 - 0.3).relu().exp(), temperature * (1 + users[..., 3:].mT)


def _of_users(c: Channel, extrinsic: Message, prior: Message) -> Tensor:
    """Effective SNR, the prior's variance, its share of both variances, and how much more the
    two messages differ than their variances predict."""
    weight = 1 / (prior.variance + extrinsic.variance)
    scatter = power(extrinsic.mean - prior.mean) * weight
    own = torch.ones_like(weight[:1]) * c.data + 1e-6
    snr, variance, share, scatter = (
        (v * own).sum(-2) / own.sum(-2)
        for v in (1 / extrinsic.variance, prior.variance, prior.variance * weight, scatter)
    )
    features = [
        squash(snr.log() / 3, 3),
        (variance + 0.01).log() / 2 + 1,
        4 * share,
        squash((scatter - 1).relu(), 4),
    ]
    return torch.stack(features, -1)


def of_estimate(
    given: Given, link: LinkEstimate, c: Channel, from_adc: Tensor
) -> tuple[Tensor, Tensor]:
    """Of a slot's link: the symbol's share of data, the channel error against the ADC's, the slot's
    length, and whether the noise and the input power are known. Of a user: its channel's error,
    and how sparse that channel is."""
    on_data = torch.zeros_like(given.data[0, :, 0]).index_fill(0, given.bins, 1 / len(given.bins))
    mismatch = (c.mismatch.mT @ on_data)[..., None, :] / from_adc
    known = math.log(len(given.data)) - 2, float(given.knows_noise), float(given.knows_power)
    of_slot = joined(
        (given.data.mean(-1) @ on_data).view(1, -1, 1, 1) - 1,
        (mismatch.mean(-1, keepdim=True) + 1e-3).log() / 2 + 1.5,
        mismatch.new_tensor(known).view(1, 1, 1, -1),
    )
    gain = link.power(given).mean(1)
    error = link.error.mean(1) / (gain + link.error.mean(1) + 1e-12)
    error = (error[..., None] + 1e-5).log() / 3 + 1.5
    sparsity = torch.zeros_like(error) if link.sparsity is None else squash(link.sparsity / 2, 2)
    return of_slot, torch.cat([error, sparsity], -1)[:, None]


def of_llrs(
    given: Given, link: LinkEstimate, from_adc: Tensor, own: Tensor, linear: Tensor
) -> tuple[Tensor, Tensor]:
    """Of a slot's link: its bins, its antennas, and the symbol's unexplained power and share of the
    interference. Of a user: the errors that its `own` LLRs predict in the symbol and in the slot,
    and how much more the `linear` detector's LLRs contradict them than they predict."""
    zeros = torch.zeros_like(from_adc[..., :1])
    white = zeros if link.unexplained is None else (link.unexplained / from_adc).mean(-1, True)
    hit = zeros if link.bursts is None else link.bursts.clamp_min(1).log()[..., None, None]
    sizes = math.log(len(given.bins)) - 4, math.log(from_adc.shape[-1]) - 1.5
    of_link = joined(zeros.new_tensor(sizes).view(1, 1, 1, -1), squash(white.log1p(), 3), hit)

    sent = (own != 0).to(own)
    chances = own.abs(), linear.abs(), linear * own.sign()
    by_own, by_linear, against = (((-v).sigmoid() * sent).sum((2, 4)) for v in chances)
    count = sent.sum((2, 4)) + 1
    of_users = [
        ((by_own + 0.1) / count).log() / 3 + 1.5,
        ((by_own.sum(1, True) + 0.1) / count.sum(1, True)).log() / 3 + 1.5,
        squash(5 * ((against.sum(1, True) + 1) / (by_linear.sum(1, True) + 1)).log(), 3),
    ]
    return of_link, joined(*(v[..., None] for v in of_users))


def _redundancy(response: Tensor, noise_energy: Tensor) -> Tensor:
    """How many other antennas repeat an antenna's 1-bit distortion, by the arcsine law.

    The layer takes the antennas' errors as independent, which they are not behind a strong user
    whose phases at the array nearly agree.
    """
    rows = response.transpose(-3, -2).flatten(-2)
    scale = (1.001 * power(rows).sum(-1, keepdim=True) + noise_energy).rsqrt()
    correlation = torch.view_as_real(rows @ rows.mH * scale * scale.mT)
    shared = ((correlation.asin() - correlation) * correlation).sum(-1) / (math.pi / 2 - 1)
    return shared.triu(1).sum((-2, -1), keepdim=True) * (2 / rows.shape[-2])


def joined(*parts: Tensor) -> Tensor:
    batch = [max(sizes) for sizes in zip(*(part.shape[:-1] for part in parts), strict=True)]
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)
