"""The start on a slot: the offset, the channel and the noise from the pilots alone."""

import math

import torch
from torch import Tensor

from unfolded_admm.estimators import tracking
from unfolded_admm.estimators.blocks import channel, phases
from unfolded_admm.estimators.tracking import Given, Link
from unfolded_admm.phy import ofdm

_WIDEST_OFFSET = 0.28  # in subcarrier spacings; a little past the 0.25 that is promised
_WIDEST_SLOPE = 0.05  # of one user against the others
_SEARCH_SYMBOLS = 64  # the offset is searched on the first so many symbols with pilots
_NODES = 7  # offsets at which the turn inside a symbol is computed; it is interpolated between
_ROUNDS, _PROFILE_ROUNDS = 3, 2
_PROFILE_FLOOR = 0.03


def acquire(
    given: Given, y: Tensor, power: Tensor, distortion: Tensor, noise: Tensor, response: Tensor
) -> Link:
    """From the linearised samples y [B, S, M, N], their power and their distortion [B, 1, 1, N].

    `noise` and `response` hold the values given, or else a guess and zeros.
    """
    batch, symbols, _, users = given.pilots.shape
    delays, variance = given.delays, noise + distortion
    sent = (ofdm.power(given.pilots) + given.data).mean((1, 2)).sum(-1)
    taps = 1 if delays is None else delays.waves.shape[1]
    profile = (power.mean((1, 2, 3)) / (sent * taps))[:, None, None].expand(-1, users, taps)
    link = Link(
        response=response,
        error=torch.zeros_like(response[:, 0].real),
        profile=profile,
        phases=phases.Phases(
            offset=power.new_zeros(batch),
            weights=power.new_zeros(batch, users, given.clock.shapes.shape[1]),
            wander=power.new_full((batch, users, 1), phases.FIRST_WANDER),
            variance=power.new_zeros(batch, symbols, users),
        ),
        noise_power=noise,
    )
    link = link._replace(phases=link.phases._replace(offset=_offset(given, link, y, variance)))
    for round_ in range(_ROUNDS):
        model = link.model(given)
        r = model.to_frequency(y)
        if delays is not None:
            x = given.pilots * model.turns
            e = tracking.equations(delays, x, r, variance)
            for _ in range(_PROFILE_ROUNDS):
                link, _ = tracking.refit(link, delays, e, 1.0, _PROFILE_FLOOR)
            model = link.model(given)
        residual = (r - model.pilots) * (1 - given.data)
        # The fit hides as much power from the residual as its own error has.
        left = (ofdm.power(residual) + model.mismatch * (1 - given.data)).sum((1, 2), keepdim=True)
        left = (left + variance) / ((1 - given.data).sum() + 1)
        if not given.knows_noise:
            link = link._replace(noise_power=torch.maximum(left - distortion, 0.1 * left))
        variance = torch.maximum(left, link.noise_power + distortion)
        x, turned = given.pilots * model.turns, link.phases
        if round_ == 0 and users > 1 and delays is not None:
            turned = _with_slopes(given, link, x, residual, variance)
        else:
            seen = phases.pilot_correlation(link.response, x, residual, variance)
            turned, precision = phases.track(given.clock, turned, seen, given.phase_variance, 0.7)
            turned = phases.recentre(turned, precision, 0.0, 0.0)
        link = link._replace(phases=turned)
    return link


def _offset(given: Given, link: Link, y: Tensor, variance: Tensor) -> Tensor:
    """The ε [B] at which one channel best explains the bins without data."""
    sounded = (given.pilots != 0).any(-1).any(-1).any(0).nonzero()[:_SEARCH_SYMBOLS, 0]
    if not len(sounded):
        return link.phases.offset
    pilots, starts = given.pilots[:, sounded], given.clock.starts[sounded]
    span = (starts[-1] - starts[0]).item() + 1
    half = math.ceil(_WIDEST_OFFSET * max(8 * span, 200))
    grid = torch.linspace(-_WIDEST_OFFSET, _WIDEST_OFFSET, 2 * half + 1).to(starts)
    nodes = _WIDEST_OFFSET * (math.pi * (torch.arange(_NODES).to(starts) + 0.5) / _NODES).cos()
    orders = torch.arange(_NODES, device=y.device)
    at_grid, at_nodes = ((v[:, None] / _WIDEST_OFFSET) ** orders for v in (grid, nodes))
    interpolation = at_grid @ torch.linalg.inv(at_nodes)  # [grid, nodes]

    middle = given.clock.within.mean()
    inside = phases.turn(-2 * math.pi * nodes[:, None] * (given.clock.within - middle))
    r = ofdm.to_frequency(y[:, None, sounded] * inside[:, None, :, None])
    r = r * ((1 - given.data[sounded]) * variance[:, None].rsqrt())  # [B, nodes, S, M, N]
    between = phases.turn(-2 * math.pi * grid[:, None] * (starts + middle))
    combine = (interpolation[:, :, None] * between[:, None]).flatten(1)
    if given.delays is None:
        expected = torch.einsum("bmnk,bsmk->bsmn", link.response, pilots) * variance.rsqrt()
        explained = 2 * ((expected[:, None].conj() * r).sum((-2, -1)).flatten(1) @ combine.mT).real
    else:
        used, modes = given.delays.used, given.delays.modes
        probes = (pilots[:, :, used, :, None] * modes[:, None]).flatten(-2).mH  # [B, S, K R, U]
        c = torch.einsum("bsxu,bisun->bisxn", probes, r[:, :, :, used]).flatten(1, 2)
        c = torch.einsum("gi,bixn->bxgn", combine, c)
        products = torch.einsum("bsmk,bsml->bmkl", pilots.conj(), pilots)
        profile = link.profile / variance.mean((2, 3))[..., None]
        inverse = channel.covariance(given.delays, channel.gram(given.delays, products), profile)
        explained = (c.conj() * (inverse @ c.flatten(2)).view_as(c)).real.sum((1, 3))
    score = explained - ofdm.power(r).sum((2, 3, 4)) @ interpolation.mT
    return grid[(score - (grid / 0.1) ** 2 / 2).argmax(-1)]


def _with_slopes(
    given: Given, link: Link, x: Tensor, residual: Tensor, variance: Tensor
) -> phases.Phases:
    """For each user, the slope at which one channel best explains what the others leave."""
    assert given.delays is not None
    delays, times = given.delays, given.clock.shapes[:, 1]
    widest = min(_WIDEST_SLOPE, 4 / (given.clock.starts[-1].item() + 1))
    grid = torch.linspace(-widest, widest, 65).to(times)
    own = residual[..., None] + link.response[:, None] * x[..., None, :]
    c = channel.matched(delays, (own * x.conj()[..., None, :]).mT * variance[..., None, :].rsqrt())
    c = torch.einsum("gs,bskin->bkign", phases.turn(-grid[:, None] * times), c)
    energy = ofdm.power(x).sum(1).mT.flatten(0, 1)[..., None, None].to(x.dtype)
    profile = (link.profile / variance.mean((2, 3))[..., None]).flatten(0, 1)[:, None]
    inverse = channel.covariance(delays, channel.gram(delays, energy), profile)
    whitened = inverse.unflatten(0, c.shape[:2]) @ c.flatten(3)
    explained = (c.conj() * whitened.view_as(c)).real.sum((2, 4))
    # Student's t, since most oscillators are close and a few are far off.
    score = explained - 3 * (1 + (grid / phases.SLOPE_DEVIATION) ** 2 / 5).log()
    weights = link.phases.weights.clone()
    weights[..., 1] = grid[score.argmax(-1)]
    return link.phases._replace(weights=weights)
