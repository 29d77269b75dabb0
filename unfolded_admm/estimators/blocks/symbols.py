"""The constellation: hard and soft projections onto it.

`seen` is the linear step's extrinsic message about the symbols: a mean and a variance [..., K].
"""

import cmath
import math
from collections.abc import Callable, Iterator
from functools import wraps
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from unfolded_admm.estimators.blocks.messages import UNKNOWN, Message, Value
from unfolded_admm.metrics import bits_of
from unfolded_admm.phy.constellations import NAMES, Constellation, PerUser
from unfolded_admm.phy.ofdm import power

LEAST_LOGIT = -32.0  # below it, chances are denormal numbers, which are slow and change nothing
# Near the least cross-entropy on validation slots, from QPSK to 64-QAM.
_LARGEST_MIX, _MIXED_ERRORS = 0.15, 3.0

Alphabet = Constellation | PerUser
Block = TypeVar("Block", bound=Callable[..., Any])


def _by_user(block: Block) -> Block:
    """Let a block on values [..., K], and on a prior [..., K, B], take a `PerUser`."""

    @wraps(block)
    def for_each(values: Any, constellation: Alphabet, prior: Tensor | None = None) -> Any:
        if isinstance(constellation, Constellation):
            return block(values, constellation, *([] if prior is None else [prior]))
        priors = [] if prior is None else [prior.split(1, -2)]
        results = list(map(block, _users(values), constellation.each, *priors))
        if isinstance(results[0], Message):
            return Message(*(torch.cat(parts, -1) for parts in zip(*results, strict=True)))
        return torch.cat(results, -1)

    return cast(Block, for_each)


def _users(values: Any) -> list[Any]:
    if isinstance(values, Tensor):
        return list(values.split(1, -1))
    mean, variance = torch.broadcast_tensors(*values)
    return list(map(Message, mean.split(1, -1), variance.split(1, -1)))


@_by_user
def nearest(values: Tensor, constellation: Any) -> Tensor:
    """The nearest level to each real and imaginary part: the b-update of Demir and Björnson.

    A tie gives the midpoint, so the start x = 0 gives b = 0. A user's points, which need not lie
    on a grid, are searched instead.
    """
    if constellation.gaussian:
        return values
    if constellation.name not in NAMES:
        return posterior(Message(values, torch.full_like(values.real, 1e-6)), constellation).mean

    def nearest_level(part: Tensor, levels: tuple[float, ...]) -> Tensor:
        steps = ((b - a) / 2 * (part - (a + b) / 2).sign() for a, b in pairwise(levels))
        return sum(steps, torch.zeros_like(part))

    return torch.complex(
        nearest_level(values.real, constellation.real_levels),
        nearest_level(values.imag, constellation.imag_levels),
    )


@_by_user
def posterior(seen: Message, constellation: Any, prior: Tensor | None = None) -> Message:
    """Mean and variance of a symbol, with P(a) ∝ exp(-|seen.mean - a|² / seen.variance) P₀(a).

    P₀ is uniform, or that of independent bits with the LLRs `prior` [..., K, B].
    """
    sharpness = 1 / seen.variance
    if constellation.gaussian:
        return Message(seen.mean / (1 + seen.variance), 1 / (1 + sharpness))
    if constellation.name == "qpsk":
        parts = torch.view_as_real(seen.mean * (math.sqrt(2) * sharpness))
        parts = parts if prior is None else parts - prior[..., :2] / 2
        mean = torch.view_as_complex(parts.tanh()) * math.sqrt(0.5)
        return Message(mean, (1 - power(mean)).clamp_min(0))
    beliefs = [_moments(part) for part in _parts(seen, constellation, prior)]
    if len(beliefs) == 1:
        return beliefs[0]
    real, imag = beliefs
    return Message(torch.complex(real.mean, imag.mean), real.variance + imag.variance)


def prior_moments(like: Tensor, constellation: Alphabet, prior: Tensor | None) -> Message:
    """The mean and variance of symbols shaped `like`, from the bits' prior alone."""
    nothing = Message(torch.zeros_like(like), torch.ones_like(like.real))
    if prior is None:
        return nothing
    mean, variance = posterior(nothing.scaled(UNKNOWN * nothing.variance), constellation, prior)
    return Message(mean, variance + 1e-6)


def extrinsic(seen: Message, belief: Message, gain: Value = 1.0) -> Message:
    """What the constellation alone says: the `belief` that `posterior` gave, divided by `seen`.

        1 / λ = 1 / belief.variance - 1 / seen.variance
        mean = belief.mean + λ (belief.mean - seen.mean) / seen.variance

    As in Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, "Expectation Propagation Detection for
    High-Order High-Dimensional MIMO Systems". Between two points λ would turn negative, so it is
    kept within 5 times the belief's variance and 4 times that of `seen`.
    """
    lam = belief.variance / (1 - belief.variance / seen.variance).clamp_min(0.2)
    lam = torch.minimum(lam, 4 * seen.variance)
    overshoot = gain * lam / seen.variance
    return Message(belief.mean + overshoot * (belief.mean - seen.mean), lam + 1e-7)


def llr(seen: Message, constellation: Alphabet, prior: Tensor | None = None) -> Tensor:
    """log Σ P(a) over the points whose bit is 1, less the same for 0, less the bit's own prior.

    The result is [..., K, B], in the order of TS 38.211. Bits that a user lacks are 0.
    """
    if isinstance(constellation, PerUser):
        priors = [None] * len(constellation.each) if prior is None else prior.split(1, -2)
        each = map(llr, _users(seen), constellation.each, priors)
        return torch.cat([pad(v, (0, constellation.bits - v.shape[-1])) for v in each], -2)
    if constellation.gaussian:
        return seen.mean.real[..., None][..., :0]
    ratios = [
        torch.stack([logits[one].logsumexp(0) - logits[~one].logsumexp(0) for one in bits.mT], -1)
        for _, bits, logits in _parts(seen, constellation, prior)
    ]
    posterior_ratios = torch.stack(ratios, -1).flatten(-2)
    return posterior_ratios - (0 if prior is None else prior[..., : constellation.bits])


def llr_mixture(own: Tensor, linear: Tensor, odds: Tensor | None = None) -> Tensor:
    """The LLRs [..., n, K, B] of P = (1 - ε) P(bit | own) + ε P(bit | linear); 0 stays 0.

    Where users' channels are alike, expectation propagation settles on one of several joint
    decisions and is sure of it. The linear detector decides on none, and bounds that. The `odds`
    ε / (1 - ε) are those of `mixing_odds` unless they are given.
    """
    log_odds = (mixing_odds(own, linear) if odds is None else odds).log()
    one, zero = (logsigmoid(s * own).logaddexp(logsigmoid(s * linear) + log_odds) for s in (1, -1))
    return one - zero


def mixing_odds(own: Tensor, linear: Tensor) -> Tensor:
    """[..., 1, K, 1]. A user on whom EP may have settled wrongly also has bits in doubt, so ε adds
    at most 3 times the errors that `own` predicts for it."""
    by_own, by_linear = (
        ((-v.abs()).sigmoid() * (own != 0)).sum((-3, -1), keepdim=True) + 0.3 for v in (own, linear)
    )
    share = (_MIXED_ERRORS * by_own / by_linear).clamp_max(_LARGEST_MIX)
    return share / (1 - share)


@_by_user
def harmonic(seen: Message, constellation: Any) -> Tensor:
    """h, with log p(seen exp(-jθ)) ≈ constant + 2 Re(h exp(-j n θ)) for n = `symmetry`.

    This is the statistic of Viterbi and Viterbi's carrier recovery, weighted by the likelihood.
    """
    points = constellation.tensor(seen.mean).view(-1, *[1] * seen.mean.ndim)
    total = torch.zeros_like(seen.mean)
    if constellation.gaussian:
        return total
    for quarter in range(4):
        turned = seen.mean * cmath.exp(-0.5j * math.pi * quarter / constellation.symmetry)
        total = total + (-power(turned - points) / seen.variance).logsumexp(0) * 1j**quarter / 4
    return total


class _Part(NamedTuple):
    """A symbol, or one of its independent real and imaginary parts."""

    points: Tensor  # [P, 1, ...]
    bits: Tensor  # bool [P, bits]
    logits: Tensor  # log P(point) + constant, [P, ...]


def parts_of(constellation: Constellation, like: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The points and their bits. A QAM has a real part with the even bits, and an imaginary one."""
    whole = constellation.standard_tensor(like)
    if constellation.name != "qpsk" and not constellation.name.endswith("qam"):
        return [(whole, bits_of(torch.arange(len(whole)), constellation.bits))]
    width = constellation.bits // 2
    bits = bits_of(torch.arange(1 << width), width)
    labels = (bits * 4 ** torch.arange(width - 1, -1, -1)).sum(1)
    return [(whole[2 * labels].real, bits), (whole[labels].imag, bits)]


def _parts(seen: Message, constellation: Constellation, prior: Tensor | None) -> Iterator[_Part]:
    parts = parts_of(constellation, seen.mean)
    for part, (points, bits) in enumerate(parts):
        values = seen.mean if len(parts) == 1 else torch.view_as_real(seen.mean)[..., part]
        points = points.view(-1, *[1] * values.ndim)
        logits = ((2 * values - points) * points.conj()).real * (1 / seen.variance)
        if prior is not None:
            own = prior[..., part : constellation.bits : len(parts)].expand(*logits.shape[1:], -1)
            logits = logits + (own @ bits.mT.to(own)).movedim(-1, 0)
        yield _Part(points, bits, logits)


def _moments(part: _Part) -> Message:
    points, _, logits = part
    chance = (logits - logits.detach().amax(0)).clamp_min(LEAST_LOGIT).exp()
    share = 1 / chance.sum(0)
    mean = (chance * points).sum(0) * share
    return Message(mean, (chance * power(points - mean)).sum(0) * share)
