"""The sampling clock offset ζ: the receiver's samples lie 1 + ζ nominal periods apart.

Its windows then drift against the signal, which turns bin k by 2π k ζ t after t DFT lengths. This
is the model of Speth, Fechtel, Fock and Meyr, "Optimum Receiver Design for Wireless Broad-Band
Systems Using OFDM". The small inter-carrier interference of ζ is left out.

Over a short slot, the channel estimate follows that drift like any other change. A long burst gets
a search for ζ on its pilots, and Newton steps between the layers.
"""

import math

import torch
from torch import Tensor

from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.phy import ofdm

DEVIATION = 30e-6  # of the prior
_WIDEST = 80e-6  # of the search; well past the 50 ppm that are promised
_LONG = 32.0  # DFT lengths
_MOST_SYMBOLS = 24  # that the search compares, each with all others
_OVERSAMPLING = 16  # of the delays


def is_long(given: Given) -> bool:
    return given.clock.starts[-1].item() > _LONG


@torch.no_grad()
def from_pilots(given: Given, spectrum: Tensor) -> Tensor:
    """The ζ [B] at which the channels that the pilots show in different symbols agree best.

    `spectrum` [B, S, M, N] is in units of the noise. Each pair of symbols has a phase of its own,
    so neither the channel nor the users' phases need be known.
    """
    size, count = spectrum.shape[2], len(given.sounded)
    chosen = given.sounded[torch.linspace(0, count - 1, min(count, _MOST_SYMBOLS)).round().long()]
    starts, bins = given.clock.starts[chosen], given.clock.bins
    span = given.clock.starts[-1].item() * size
    half = math.ceil(_WIDEST * span * _OVERSAMPLING)
    grid = torch.linspace(-_WIDEST, _WIDEST, 2 * max(half, 40) + 1).to(starts)
    r, pilots = spectrum[:, chosen], given.pilots[:, chosen].sgn()

    score = -((grid / DEVIATION) ** 2).expand(len(r), -1) / 2
    for later in range(1, len(chosen)):
        products = (r[:, later, None] * r[:, :later].conj()).sum(-1, keepdim=True)
        products = (products * pilots[:, later, None].conj() * pilots[:, :later]).mT
        padded = products.new_zeros(*products.shape[:-1], _OVERSAMPLING * size)
        padded[..., bins.long()] = products
        by_delay = torch.fft.fft(padded).abs().sum(2)  # [B, pairs, delays]
        drift = (starts[later] - starts[:later, None]) * size * grid * _OVERSAMPLING
        below, share = drift.floor().long(), drift % 1
        pairs = torch.arange(later, device=r.device)[:, None]
        low, high = (by_delay[:, pairs, (below + i) % padded.shape[-1]] for i in (0, 1))
        score = score + low.lerp(high, share).sum(1) * (2 / len(chosen))
    return grid[score.argmax(-1)]


def in_channel(given: Given, link: LinkEstimate) -> Tensor:
    """The ζ [B] that the estimate of a changing channel holds, beyond `link.phases`."""
    if link.change is None or given.delays is None:
        return torch.zeros_like(link.phases.offset)
    time = given.clock.starts - given.clock.starts.mean()
    slopes = time @ link.time(given)[:, 1:] / (time.square().sum() + 1e-9)
    slope = torch.einsum("q,bqmnk->bmnk", slopes.to(link.change), link.change)
    used = (given.data + given.pilot_power).sum(1)
    turning = (link.response.conj() * slope).imag.sum(2) * used
    weight = ofdm.power(link.response).sum(2) * used
    bins = _centred(given.clock.bins[:, None], weight, 1)
    return (turning * bins).sum((1, 2)) / (2 * math.pi * (weight * bins**2).sum((1, 2)) + 1e-20)


def newton_step(given: Given, expected: Tensor, score: Tensor, variance: Tensor) -> Tensor:
    """On ζ [B], from the `expected` spectrum G x and the `score` P (r - G x), [B, S, M, N]."""
    weight = (ofdm.power(expected) / variance).sum(-1)
    time = _centred(given.clock.starts[:, None], weight, (1, 2))
    ramp = 2 * math.pi * time * _centred(given.clock.bins, weight, 2)
    slope = 2 * ((expected.conj() * score).imag.sum(-1) * ramp).sum((1, 2))
    return slope / (2 * (weight * ramp**2).sum((1, 2)) + DEVIATION**-2)


def _centred(values: Tensor, weight: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """What all bins or all symbols share belongs to the phases or to the channel."""
    return values - (weight * values).sum(axes, True) / (weight.sum(axes, True) + 1e-20)
