"""Multi-user detection from a Gram matrix and a matched filter's output."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.detection.network import Statistics
from unfolded_admm.estimators.blocks import linear, symbols
from unfolded_admm.estimators.blocks.amplifiers import Distortion
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.spreading import NO_SPREADING, Spreading
from unfolded_admm.estimators.runtime.ops import REFERENCE, Operations
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.precision import own_precision

_DAMPING = 0.5
_LEAST_VARIANCE = 1e-4
_ROUNDING = 1e-15  # relative, in float64


class Messages(NamedTuple):
    """About each symbol, [..., K]."""

    first: Message  # from the signals, after the first pass
    last: Message  # and after the last
    stand_in: Message  # the Gaussian that stood for the constellation in the last pass, on the bins


def messages(
    gram: Tensor,
    matched: Tensor,
    constellation: symbols.Alphabet,
    iterations: int,
    prior: Tensor | None = None,
    ops: Operations = REFERENCE,
    spreading: Spreading = NO_SPREADING,
    distortion: Distortion | None = None,
) -> Messages:
    """The linear step and the constellation take turns. The first pass is the LMMSE detector.

    `distortion` is what the users' amplifiers add to their symbols, on the bins.
    """
    # K antennas in white noise stand for all.
    power, vectors = torch.linalg.eigh(gram)
    size = power.where(power > _ROUNDING * power[..., -1:], 0).sqrt()
    g = size[..., None] * vectors.mH
    r = linear.times(vectors.mH, matched) * (1 / size).where(size > 0, 0)

    def linear_step(on_bins: Message) -> Message:
        if distortion is None:
            return spreading.to_symbols(ops.in_white_noise(g, r, on_bins, _ROUNDING), on_bins)
        found = ops.in_white_noise(g, r, distortion.added_to(on_bins), _ROUNDING)
        return spreading.to_symbols(distortion.taken_off(found), on_bins)

    stand_in = spreading.to_bins(symbols.prior_moments(matched, constellation, prior))
    first = message = linear_step(stand_in)
    for _ in range(iterations - 1):
        mean, variance = spreading.to_bins(symbols.posterior(message, constellation, prior))
        variance = variance.clamp_min(_LEAST_VARIANCE)
        precision = 1 / variance - 1 / message.variance
        shift = mean / variance - spreading.spread(message.mean) / message.variance
        # A user whose stand-in would have a negative variance keeps the old one.
        step = _DAMPING * (precision > 0)
        precision = (1 - step) / stand_in.variance + step * precision
        shift = (1 - step) * stand_in.mean / stand_in.variance + step * shift
        stand_in = Message(shift / precision, 1 / precision)
        message = linear_step(stand_in)
    return Messages(first, message, stand_in)


def lmmse(statistics: Statistics) -> Tensor:
    """The linear MMSE filter, with the other users' residue taken as Gaussian."""
    return expectation_propagation(statistics, iterations=1)


@own_precision()
def expectation_propagation(statistics: Statistics, iterations: int = 4) -> Tensor:
    """log P(0) / P(1) of the bits of `Drops.labels`, most significant first: [..., D, K, bits].

    Neither the sign nor, for a QAM, the labels are those of `detect`.
    """
    check_count("iterations", iterations)
    named = constellation_named(statistics.constellation)
    message = messages(statistics.gram, statistics.matched, named, iterations).last
    return -symbols.llr(message, replace(named, name="points"))
