"""Grid searches for the CFO and for the users' residual CFOs, which tracking only refines."""

import math

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import linear, symbols
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.link import phases, taps
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.phy import ofdm

_WIDEST_CFO = 0.28  # in subcarrier spacings; a little past the 0.25 that is promised
_CFO_DEVIATION = 0.1  # of its prior
_WIDEST_RESIDUAL = 0.05  # of one user against the others
_COHERENCE = 6.0  # DFT lengths within which those do not yet matter
_SEARCH_SYMBOLS = 64  # the CFO is searched on the first so many symbols with pilots
_NODES = 7  # offsets at which the ramp inside a symbol is computed; it is interpolated between


def nearness(given: Given) -> Tensor:
    """[B, S, 1, 1]: 1 on the symbols with the most pilots, and falling with the time from them."""
    counts, starts = (given.pilots != 0).any(-1).sum(-1), given.clock.starts
    dense = 2 * counts >= counts.amax(1, keepdim=True)
    before = starts.where(dense, -math.inf).cummax(1).values
    after = starts.where(dense, math.inf).flip(1).cummin(1).values.flip(1)
    distance = torch.minimum(starts - before, after - starts) / _COHERENCE
    return (-distance.square()).exp().clamp_min(1e-4)[..., None, None]


def cfo_from_pilots(
    given: Given, response: Tensor, y: Tensor, variance: Tensor, near: Tensor
) -> tuple[Tensor, Tensor]:
    """The ε [B] at which one channel best explains the bins without data, and its variance."""
    sounded = (given.pilots != 0).any(-1).any(-1).any(0).nonzero()[:_SEARCH_SYMBOLS, 0]
    if not len(sounded):
        return variance.new_zeros(len(y)), variance.new_full((len(y),), _CFO_DEVIATION**2)
    weight, starts = near[:, sounded].sqrt(), given.clock.starts[sounded]
    pilots = given.pilots[:, sounded] * weight
    span = (starts[-1] - starts[0]).item() + 1
    half = math.ceil(_WIDEST_CFO * max(8 * span, 200))
    grid = torch.linspace(-_WIDEST_CFO, _WIDEST_CFO, 2 * half + 1).to(starts)
    nodes = _WIDEST_CFO * (math.pi * (torch.arange(_NODES).to(starts) + 0.5) / _NODES).cos()
    orders = torch.arange(_NODES, device=y.device)
    at_grid, at_nodes = ((v[:, None] / _WIDEST_CFO) ** orders for v in (grid, nodes))
    interpolation = at_grid @ torch.linalg.inv(at_nodes)  # [grid, nodes]

    middle = given.clock.within.mean()
    inside = phases.phasor(-2 * math.pi * nodes[:, None] * (given.clock.within - middle))
    r = ofdm.to_frequency((y[:, sounded] * weight)[:, None] * inside[:, None, :, None])
    r = r * (given.without_data[sounded] * variance[:, None].rsqrt())  # [B, nodes, S, M, N]
    between = phases.phasor(-2 * math.pi * grid[:, None] * (starts + middle))
    combine = (interpolation[:, :, None] * between[:, None]).flatten(1)
    if given.delays is None:
        expected = torch.einsum("bmnk,bsmk->bsmn", response, pilots) * variance.rsqrt()
        explained = 2 * ((expected[:, None].conj() * r).sum((-2, -1)).flatten(1) @ combine.mT).real
    else:
        by_node = (pilots.conj()[..., None] * part[..., None, :] for part in r.unbind(1))
        c = torch.cat([taps.matched(given.delays, part).flatten(2, 3) for part in by_node], 1)
        c = torch.einsum("gi,bixn->bxgn", combine, c)
        products = torch.einsum("bsmk,bsml->bmkl", pilots.conj(), pilots)
        power = given.user_power / variance.mean((1, 2, 3))
        profile = given.delays.flat_profile(power, pilots.shape[-1])
        inverse = taps.covariance(given.delays, taps.gram(given.delays, products), profile)
        explained = (c.conj() * (inverse @ c.flatten(2)).view_as(c)).real.sum((1, 3))
    score = explained - ofdm.power(r).sum((2, 3, 4)) @ interpolation.mT
    return _peak(grid, score - (grid / _CFO_DEVIATION) ** 2 / 2)


def residual_cfos(clock: phases.Clock, old: phases.Phases, correlation: Tensor) -> phases.Phases:
    """For each user, the line of phases that best explains its pilots' `correlation` [B, S, K]."""
    widest = min(_WIDEST_RESIDUAL, 8 / (clock.starts[-1].item() + 1))
    grid = torch.linspace(-widest, widest, 129).to(clock.starts)
    found = correlation * phases.phasor(old.angles(clock))
    sums = phases.phasor(-grid[:, None] * clock.shapes[:, 1]) @ found
    # Student's t, since most oscillators are close and a few are far off.
    prior = -3 * (1 + (grid / phases.RESIDUAL_DEVIATION) ** 2 / 5).log()
    best = (2 * sums.abs() + prior[:, None]).argmax(1, keepdim=True)
    line = torch.stack([sums.gather(1, best).angle(), grid[best]], -1)[:, 0]
    return old._replace(weights=torch.cat([line, old.weights[..., 2:]], -1))


def cfo_from_data(given: Given, link: LinkEstimate, y: Tensor, variance: Tensor) -> phases.Phases:
    """Pilots in one symbol fix the CFO too roughly for the far symbols, so ask those too."""
    old, times = link.phases, given.clock.shapes[:, 1]
    c = link._replace(phases=old._replace(variance=0 * old.variance)).model(given)
    nothing = y.new_zeros(*y.shape[:2], *c.response.shape[2::2])
    unknown = Message(nothing, torch.ones_like(nothing.real) * c.data + 1e-7)
    fit = linear.extrinsic(c, Message(y, variance.expand_as(y[:, :, :1])), unknown)
    harmonics = (symbols.harmonic(fit.to_symbols, given.constellation) * c.data).sum(2)

    energy = ofdm.power(given.pilots).sum((2, 3)) + 1e-9
    pivot = (energy * times).sum(-1, keepdim=True) / energy.sum(-1, keepdim=True)
    deviations = torch.linspace(-4, 4, 161).to(times)
    grid = deviations * old.offset_variance.sqrt()[:, None]
    orders = times.new_tensor([c.symmetry for c in given.constellation.each])
    phasors = phases.phasor(-grid[..., None, None] * (times - pivot)[:, None, :, None] * orders)
    score = 2 * (phasors * harmonics[:, None]).real.sum((2, 3))
    move, spread = _peak(grid, score - deviations**2 / 2)
    first = old.weights[..., :1] - (move[:, None] * pivot)[..., None]
    weights = torch.cat([first, old.weights[..., 1:]], -1)
    return old._replace(offset=old.offset + move, offset_variance=spread, weights=weights)


def _peak(grid: Tensor, log_chance: Tensor) -> tuple[Tensor, Tensor]:
    """The most probable point of each row of `grid`, and the mean square distance from it."""
    best = grid.expand_as(log_chance).gather(-1, log_chance.argmax(-1, keepdim=True))
    step = grid[..., 1] - grid[..., 0]
    return best[:, 0], (log_chance.softmax(-1) * (grid - best) ** 2).sum(-1) + step**2
