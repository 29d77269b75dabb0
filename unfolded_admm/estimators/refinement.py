"""A layer's work on a slot's link: the phases, the channel, the noise and the level."""

import math
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from unfolded_admm.estimators import tracking
from unfolded_admm.estimators.blocks import cells, channel, linear, noise, paths, phases
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.tracking import Given, LinkEstimate


class LinkValues(SimpleNamespace):
    """A layer's values by name: numbers, or tensors [B, 1, 1] and, for a user, [B, K, 1].

    Those here come from `benchmarks/tune_slots.py`.
    """

    PER_SLOT = "phase_step noise_step level_step level_spread level_doubt fitted_odds"
    PER_USER = (
        "channel_step covariance_gain error_gain profile_step profile_floor "
        "path_noise path_step path_memory_odds path_price path_cost path_odds"
    )

    phase_step = 1.0
    noise_step = 1.0
    level_step = 0.7
    level_spread = 0.882  # these two are those of `noise.level`
    level_doubt = 0.05
    fitted_odds = 2.0  # of `linear.Channel.fitted`

    channel_step = 1.0  # above 1, expectation maximisation is over-relaxed
    covariance_gain = 0.87  # factor on the symbols' covariance in the normal equations
    error_gain = 1.0  # factor on the channel's error, as the linear step sees it
    profile_step = 1.4  # these two are those of `channel.next_profile`
    profile_floor = 0.005
    path_noise = 1.0  # factor on the noise that the paths assume
    path_step = 1.0  # these three are those of `paths.next_shape`
    path_memory_odds = 10.0
    path_price = 4.0
    path_cost = 3.0  # of a degree of freedom in Cp; 2 would ignore that the paths were searched
    path_odds = 1.0  # for the paths' estimate, where Cp is undecided
    path_network: paths.Network | None = None  # adds to the new shape

    @classmethod
    def defaults(cls, names: str) -> dict[str, Any]:
        return {name: getattr(cls, name) for name in names.split()}


def per_slot(value: Value) -> Value:
    """A value with one more axis, if it is a tensor."""
    return value[..., None] if isinstance(value, Tensor) else value


def track_phases(
    given: Given,
    link: LinkEstimate,
    c: linear.Channel,
    fit: linear.Fit,
    from_adc: Message,
    from_symbols: Message,
    v: LinkValues,
) -> tuple[phases.Phases, phases.Phases]:
    """Compare the pilots with the samples, and the symbols' two messages with each other.

    The first result keeps the offset, as `fit.spectrum` does. The second has the better one.
    """
    variance = from_adc.variance + c.mismatch.mean(-2, keepdim=True)
    of_pilots = phases.pilot_correlation(link.response, given.pilots, c, fit.spectrum, variance)
    of_data = phases.data_correlation(from_symbols, fit.to_symbols)
    turned, determined = phases.track(
        given.clock, link.phases, of_pilots + of_data, given.phase_variance, v.phase_step
    )
    weight = 1 / (from_adc.variance + fit.to_adc.variance)
    leakage = phases.leakage(given.clock, fit.to_adc.mean, from_adc.mean, link.dc, weight)
    return turned, phases.recentre(turned, determined, *leakage)


def refit_channel(
    given: Given,
    link: LinkEstimate,
    c: linear.Channel,
    fit: linear.Fit,
    w: Tensor,
    v: LinkValues,
) -> LinkEstimate:
    """A step of expectation maximisation, with the linear step's moments of the symbols."""
    assert given.delays is not None
    e = tracking.equations(given, link, fit.spectrum - c.dc, w, fit, v.covariance_gain)
    new, taps = tracking.refit(link, given.delays, e, v.profile_step, v.profile_floor)
    if link.response.shape[-2] > 1 and given.delays.overlap is None:
        new = _with_paths(given.delays, new, e, taps, v)
    step = (v.channel_step * torch.ones_like(link.profile[..., :1])).mT[:, None]
    return new._replace(response=link.response + step * (new.response - link.response))


def _with_paths(
    delays: channel.Delays,
    link: LinkEstimate,
    e: tracking.Equations,
    taps: channel.Fit,
    v: LinkValues,
) -> LinkEstimate:
    """Move each user's estimate towards that of a few paths, as far as Mallows's Cp favours it."""
    # With data on every used bin, A is nearly a multiple of I, so the users and modes part.
    information, unit = channel.information(e.gram) + 1e-6, e.unit[:, None, None]
    seen = taps.modes + taps.scores / information[..., None]
    variance = v.path_noise * e.unit[:, None].square() / information
    shape = paths.flat_shape(link.profile, unit.shape[-1]) if link.shape is None else link.shape
    found = paths.fit(delays, seen * unit, taps.modes * unit, variance, link.profile, shape)

    advantage = (found.slack - v.path_cost * found.freedom) / math.sqrt(found.values)
    share = (advantage + torch.as_tensor(v.path_odds).log()).sigmoid()
    correction = channel.on_bins(delays.all_modes, share[..., None] * found.correction)
    kept = v.path_memory_odds / (1 + v.path_memory_odds)
    memory, step, price = map(per_slot, (kept, v.path_step, v.path_price))
    new_shape = paths.next_shape(shape, found, memory, step, price, v.path_network)
    return link._replace(
        response=link.response + correction,
        shape=new_shape,
        sparsity=advantage,
    )


def learn_noise(link: LinkEstimate, adc: cells.Update, v: LinkValues) -> LinkEstimate:
    slope, information = noise.likelihood(adc, link.noise_power)
    better = noise.climb(link.noise_power, slope, information, per_slot(v.noise_step))
    return link._replace(noise_power=better)


def level_gain(
    given: Given, link: LinkEstimate, input_power: Tensor, adc: cells.Update, v: LinkValues
) -> Tensor:
    """Signs hide the level, and the fit drifts. The factor [B, 1, 1, N] on each antenna's power."""
    covariance = link.covariance(given)
    power = covariance.diagonal(0, 1, 2).real[:, None, None]
    if not given.knows_noise:
        return input_power / (power + link.noise_power)
    wanted = (input_power - link.noise_power).clamp_min(0.01 * input_power)
    if given.knows_power:
        return wanted / power
    likely = noise.level(covariance, adc, link.noise_power, v.level_spread, v.level_doubt)
    move = likely[:, None, None] - power.log()
    gain = (per_slot(v.level_step) * (move - move.mean(-1, True))).clamp(-0.5, 0.5).exp()
    return gain * wanted.mean(-1, True) / (gain * power).mean(-1, True)
