"""Pilots in a few symbols that lie far apart fit several CFOs. The data tell those apart."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.link import phases, sync
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate

_RIVAL = 30.0  # nats; a peak that lies further below the best is none
_MOST_PEAKS = 6
_LEAST_DOUBT = 1e-4


class Peaks(NamedTuple):
    """Those of the CFO's posterior from the pilots, [B, peaks], with the highest first."""

    offsets: Tensor
    log_chances: Tensor  # minus infinity for a place that holds no rival

    @classmethod
    def of(cls, grid: Tensor, log_chance: Tensor) -> "Peaks | None":
        """None if no slot's best CFO has a rival."""
        beside = torch.nn.functional.pad(log_chance, (1, 1), value=-math.inf)
        is_peak = (log_chance > beside[:, :-2]) & (log_chance >= beside[:, 2:])
        rivals = is_peak & (log_chance > log_chance.amax(1, keepdim=True) - _RIVAL)
        if not (rivals.sum(1) > 1).any():
            return None
        values, places = log_chance.where(rivals, -math.inf).topk(_MOST_PEAKS)
        return cls(grid[places], values)


@torch.no_grad()
def by_data(
    given: Given, link: LinkEstimate, y: Tensor, variance: Tensor, peaks: Peaks
) -> tuple[Tensor, Tensor]:
    """The most probable of the peaks [B], and the probability that another is right.

    `link` is the pilots' estimate at the first peak. At another, its channel is the same on the
    pilots' symbols, and turns between them.
    """
    times, orders = given.clock.shapes[:, 1], [c.symmetry for c in given.constellation.each]
    angles = (peaks.offsets - peaks.offsets[:, :1])[..., None] * times
    on_pilots = (phases.phasor(angles) * given.pilot_power.sum((2, 3))[:, None]).sum(-1, True)
    turns = phases.phasor(-(angles - on_pilots.angle())[..., None] * times.new_tensor(orders))
    of_data = 2 * (turns * sync.harmonics(given, link, y, variance)[:, None]).real.sum((2, 3))
    chance, best = (peaks.log_chances + of_data).softmax(-1).max(-1, keepdim=True)
    doubt = 1 - chance[:, 0]
    return peaks.offsets.gather(1, best)[:, 0], doubt * (doubt > _LEAST_DOUBT)
