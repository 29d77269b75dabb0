"""Each user's own CFO, where it lies too far from the others' for the tracking to find it.

Pilots in one symbol do not show it, and those in two show only its aliases. So the data are asked.
"""

import torch
from torch import Tensor

from unfolded_admm.estimators.link import phases, sync
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate

_WIDEST, _POINTS = 0.11, 221  # of the search, in subcarrier spacings; NR's aliases are 0.104 apart
_CLEAR_SHARE = 0.45  # of the data's whole evidence on a user's phases, which its own CFO must gain
_FAR = 0.022  # two users whose pilots lie further apart than this may be an alias further


def are_searched(given: Given) -> bool:
    """Scattered pilots have a search of their own, and a known channel has no aliases."""
    return given.pilots.shape[-1] > 1 and given.delays is not None and not given.scattered_pilots


@torch.no_grad()
def by_pilots(given: Given, link: LinkEstimate, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's CFO [B, K], from how its channel turns between the pilots' symbols, and whether
    those of a slot lie far apart, bool [B]."""
    terms = given.ops.on_bins(link.channel.terms, given.bins) * variance.rsqrt()[..., None]
    rows, time = terms.permute(0, 4, 1, 3, 2).flatten(3), link.time(given).to(terms)
    sounded = given.pilot_power.sum(2).sign()  # [B, S, K]
    first = time[sounded.argmax(1)]
    correlation = (first[:, :, None] @ (rows.conj() @ rows.mT) @ time.mT)[:, :, 0].mT * sounded
    residuals = sync.residual_cfos(given.clock, link.phases, correlation).residuals()
    return link.phases.offset[:, None] + residuals, residuals.amax(-1) - residuals.amin(-1) > _FAR


@torch.no_grad()
def by_data(given: Given, link: LinkEstimate, y: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's CFO [B, K], and whether one stands apart or all are an alias off, bool [B]."""
    residuals = link.phases.residuals()
    moves = torch.linspace(-_WIDEST, _WIDEST, _POINTS).to(residuals)
    harmonics = sync.harmonics(given, link, y, variance)
    score = _log_likelihood(given, link, harmonics, variance, moves)
    common = score.sum(-1, keepdim=True).argmax(1, keepdim=True)
    shared = moves[common[:, 0]]
    apart = moves[:, None] + (residuals - residuals.mean(-1, keepdim=True) - shared)[:, None]
    best, place = (score + sync.residual_log_prior(apart)).max(1)
    # A wrong channel errs alike in all symbols, which makes the score too sure of itself.
    gain = best - score.take_along_dim(common, 1)[:, 0]
    differs = gain > _CLEAR_SHARE * 2 * harmonics.abs().sum(1)
    cfos = link.phases.offset[:, None] + residuals + moves[place].where(differs, shared)
    return cfos, differs.any(-1) | (shared[:, 0].abs() > _WIDEST / 2)


def restarted(start: LinkEstimate, cfos: Tensor, power: Tensor, where: Tensor) -> LinkEstimate:
    """With the users' `cfos` [B, K] in some slots. Their mean by `power` [B, K] becomes ε."""
    mean, old = (cfos * power).sum(-1) / (power.sum(-1) + 1e-20), start.phases
    own = (cfos - mean[:, None]).where(where[:, None], old.residuals())
    return start._replace(phases=old._replace(offset=mean.where(where, old.offset), own=own))


def _log_likelihood(
    given: Given, link: LinkEstimate, harmonics: Tensor, variance: Tensor, moves: Tensor
) -> Tensor:
    """Of the `moves` of each user's CFO, at the phase that suits its pilots: [B, moves, K]."""
    angles = moves[:, None] * given.clock.shapes[:, 1]
    snr = (link.power(given) / variance[:, 0].mT).sum(1, keepdim=True)
    on_pilots = phases.phasor(angles) @ (given.pilot_power.sum(2) * snr).to(harmonics)
    orders = moves.new_tensor([c.symmetry for c in given.constellation.each])
    phasors = phases.phasor(-(angles[..., None] - on_pilots.angle()[:, :, None]) * orders)
    on_data = (phasors * harmonics[:, None]).real.sum(2)
    return 2 * (on_pilots.abs() + on_data)
