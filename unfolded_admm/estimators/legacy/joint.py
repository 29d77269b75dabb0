"""The channel estimator that solves for all users' taps at once, and takes them as constant."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.legacy import paths, taps
from unfolded_admm.estimators.link.channel import ChannelEstimator, Received
from unfolded_admm.estimators.link.estimate import ChannelEstimate, Given, LinkValues, per_slot

_FIRST_FLOOR = 0.03  # of the profile, while there are only pilots


class _Priors(NamedTuple):
    profile: Tensor  # the power of each tap, [B, K, L]
    shape: Tensor | None = None  # of the paths over delay and direction


class _Equations(NamedTuple):
    """The normal equations of the taps, with each antenna divided by its `unit` [B, N]."""

    delays: taps.Delays
    gram: Tensor
    matched: Tensor
    unit: Tensor


class JointTaps(ChannelEstimator, name="joint"):
    """Expectation maximisation of the taps and their power delay profile, refined by paths."""

    PAIR = "joint"

    def __init__(self, layers: int) -> None:
        super().__init__(layers)
        self.network: paths.PathNetwork | None = paths.PathNetwork()

    @classmethod
    def untrained(cls, layers: int) -> Self:
        self = cls(layers)
        self.network = None
        return self

    def start(self, given: Given, received: Received, old: ChannelEstimate) -> ChannelEstimate:
        e = _equations(given, received, 1.0)
        flat = _Priors(e.delays.flat_profile(given.user_power, given.pilots.shape[-1]))
        return _refit(e, old.state or flat, 1.0, _FIRST_FLOOR)[0]

    def update(
        self, given: Given, received: Received, old: ChannelEstimate, v: LinkValues, layer: int
    ) -> ChannelEstimate:
        ones = torch.ones_like(old.state.profile[..., :1])
        e = _equations(given, received, v.covariance_gain * ones)
        new, fit = _refit(e, old.state, v.profile_step, v.profile_floor)
        if old.response.shape[-2] > 1 and e.delays.overlap is None:
            new = self._with_paths(new, e, fit, v)
        step = (v.channel_step * ones).mT[:, None]
        return new._replace(response=old.response + step * (new.response - old.response))

    def _with_paths(
        self, new: ChannelEstimate, e: _Equations, fit: taps.Fit, v: LinkValues
    ) -> ChannelEstimate:
        """Move each user's estimate towards that of a few paths, as far as Mallows's Cp favours."""
        # With data on every used bin, A is nearly a multiple of I, so the users and modes part.
        information, unit = taps.information(e.gram) + 1e-6, e.unit[:, None, None]
        modes = fit.modes + fit.scores / information[..., None]
        variance = v.path_noise * e.unit[:, None].square() / information
        profile, shape = new.state
        shape = paths.flat_shape(profile, unit.shape[-1]) if shape is None else shape
        found = paths.fit(e.delays, modes * unit, fit.modes * unit, variance, profile, shape)

        advantage = (found.slack - v.path_cost * found.freedom) / math.sqrt(found.values)
        share = (advantage + torch.as_tensor(v.path_odds).log()).sigmoid()
        correction = taps.on_bins(e.delays.all_modes, share[..., None] * found.correction)
        kept = v.path_memory_odds / (1 + v.path_memory_odds)
        memory, step, price = map(per_slot, (kept, v.path_step, v.path_price))
        shape = paths.next_shape(shape, found, memory, step, price, self.network)
        return ChannelEstimate(
            new.response + correction, new.error, _Priors(profile, shape), advantage
        )


def _equations(given: Given, received: Received, covariance_gain: Value) -> _Equations:
    """From Σ_s E[conj(x) xᵀ] / w and Σ_s E[conj(x)] rᵀ / w on each bin."""
    assert given.delays is not None
    r, variance, x, covariance = received[:4]
    # variance ≈ unit² / weight, by antenna and by symbol, so that one system serves all antennas.
    by_antenna = 1 / (1 / variance).mean(1, keepdim=True)
    by_antenna = by_antenna / by_antenna.mean(-1, keepdim=True)
    weight, unit = (by_antenna / variance).mean(-1, keepdim=True), by_antenna[:, 0, 0].sqrt()

    weighted = (x.conj() * weight).permute(0, 2, 3, 1).contiguous()
    products, correlation = (weighted @ v.transpose(1, 2).contiguous() for v in (x, r))
    if covariance is not None:
        spread = (covariance * (weight * given.data[:, given.bins])[..., None]).sum(1).mT
        gain = torch.as_tensor(covariance_gain)
        products = products.index_add(1, given.bins, spread * (gain * gain.mT).sqrt()[:, None])
    matched = taps.matched(given.delays, correlation) / unit[:, None, None]
    return _Equations(given.delays, taps.gram(given.delays, products), matched, unit)


def _refit(
    e: _Equations, old: _Priors, step: Value, floor: Value
) -> tuple[ChannelEstimate, taps.Fit]:
    fit = taps.fit(e.delays, e.gram, e.matched, old.profile)
    profile = taps.next_profile(e.delays, old.profile, fit.evidence_ratio, e.gram, step, floor)
    response, error = (
        fit.response * e.unit[:, None, :, None],
        fit.error[:, None] * e.unit[..., None] ** 2,
    )
    return ChannelEstimate(response, error, old._replace(profile=profile)), fit
