"""Lower bounds on any estimator's error. They use the truth, so they are not estimators.

Both take the samples before the ADC and the true channel. Then subcarriers are independent,
y = G s + noise on each, and nothing beats the posterior mean of G s.
"""

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation.uplink import Drops

MAX_HYPOTHESES = 4**8
NAMES = ("bound", "genie_bound")


def bound_error(drops: Drops, rng: np.random.Generator) -> tuple[str, np.ndarray]:
    """The name of the best bound that is affordable, and its squared error in each drop, [B]."""
    scenario = drops.scenario
    bins = torch.from_numpy(scenario.data_bins())
    unit = scenario.noise_power_w**-0.5
    y = ofdm.to_frequency(drops.received)[..., bins, :] * unit
    g = ofdm.frequency_response(drops.taps, scenario.dft_size, bins) * unit
    g = g.expand(*y.shape, -1).flatten(0, -3)
    points = constellation_named(scenario.constellation).tensor(y)
    exact = len(points) ** scenario.users <= MAX_HYPOTHESES
    if exact:
        mean = posterior_mean(y.flatten(0, -2), g, points)
        error = ofdm.power(mean - drops.signal.flatten(0, -2) * unit).sum(-1)
    else:
        sent = drops.symbols.expand(*y.shape[:-1], -1).flatten(0, -2)
        error = genie_error(y.flatten(0, -2), g, points, sent, rng)
    per_drop = error.double().reshape(len(y), -1).sum(1) * scenario.noise_power_w
    return NAMES[not exact], per_drop.numpy()


def posterior_mean(y: Tensor, g: Tensor, points: Tensor) -> Tensor:
    """E[G s | y] by enumeration, for y [P, N], G [P, N, K] and noise of power 1.

    With the users in two halves, G s = a + b, and -|y - a - b|² over all pairs (a, b) is one real
    matrix product. The strong half goes into a, so that the terms that cancel are small.
    """
    order = ofdm.power(g).sum(-2, keepdim=True).argsort(-1, descending=True)
    g = g.gather(-1, order.expand_as(g))
    half = (g.shape[-1] + 1) // 2
    first, second = _all_vectors(points, half), _all_vectors(points, g.shape[-1] - half)
    in_cache = max(1, 2**18 // (len(first) * len(second)))
    mean = torch.empty_like(y)
    for start in range(0, len(y), 16 * in_cache):
        part = slice(start, start + 16 * in_cache)
        a, b = first @ g[part, :, :half].mT, second @ g[part, :, half:].mT
        rest, weak = (torch.view_as_real(v).flatten(-2) for v in (y[part, None] - a, b))
        left = torch.cat([2 * rest, -_square(rest), torch.ones_like(rest[..., :1])], -1)
        right = torch.cat([weak, torch.ones_like(weak[..., :1]), -_square(weak)], -1).mT
        pairs = zip(left.split(in_cache), right.split(in_cache), strict=True)
        marginals = [_marginals(u @ v) for u, v in pairs]
        of_a, of_b = (torch.cat(side)[..., None] for side in zip(*marginals, strict=True))
        mean[part] = ((of_a * a).sum(1) + (of_b * b).sum(1)) / of_a.sum(1)
    return mean


def genie_error(
    y: Tensor, g: Tensor, points: Tensor, sent: Tensor, rng: np.random.Generator, sweeps: int = 16
) -> Tensor:
    """An unbiased estimate [P] of the least squared error of a receiver that a genie helps.

    The genie runs a Gibbs sampler of the posterior from the `sent` symbols [P, K], and reveals
    where it ends. The same steps in reverse order then give s', which is distributed as s given
    all that the receiver knows, so the least error is E|G (s - s')|² / 2. More `sweeps` reveal
    less, and the bound rises towards the exact one.
    """
    users = list(range(g.shape[-1])) * sweeps
    columns = g.permute(2, 1, 0).contiguous()  # [K, N, P]
    conjugates, gains = columns.conj().resolve_conj(), ofdm.power(columns).sum(1)
    features = torch.stack([2 * points.real, 2 * points.imag, -ofdm.power(points)], 1)
    symbols = sent.T.clone(memory_format=torch.contiguous_format)
    residual = (y - ofdm.through_channel(g, sent)).T.contiguous()
    for k in users + users[::-1]:
        matched = (conjugates[k] * residual).sum(0) + gains[k] * symbols[k]
        metric = features @ torch.stack([matched.real, matched.imag, gains[k]])
        mass = _likelihood(metric, (0,)).cumsum(0)
        level = torch.from_numpy(rng.random(len(y))).to(mass) * mass[-1]
        drawn = points[(mass[:-1] < level).sum(0)]
        residual -= columns[k] * (drawn - symbols[k])
        symbols[k] = drawn
    return ofdm.power(ofdm.through_channel(g, symbols.T - sent)).sum(-1) / 2


def _all_vectors(points: Tensor, length: int) -> Tensor:
    """Every choice of `length` points, [len(points)^length, length]."""
    places = len(points) ** torch.arange(length)
    return points[torch.arange(len(points) ** length)[:, None] // places % len(points)]


def _marginals(metric: Tensor) -> tuple[Tensor, Tensor]:
    likelihood = _likelihood(metric, (1, 2))
    return likelihood.sum(2), likelihood.sum(1)


def _likelihood(metric: Tensor, axes: tuple[int, ...]) -> Tensor:
    """exp(metric), up to a factor and in place. The floor keeps slow subnormal numbers out."""
    return metric.sub_(metric.amax(axes, keepdim=True)).clamp_min_(-50).exp_()


def _square(vectors: Tensor) -> Tensor:
    return vectors.square().sum(-1, keepdim=True)
