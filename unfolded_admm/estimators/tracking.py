"""What a receiver learns of a slot's link, and one step of learning it better."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import channel, linear, phases
from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.switch import twinned
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import Constellation, PerUser


class Given(NamedTuple):
    """What the receiver is told of B slots, in the units of a `Problem`."""

    pilots: Tensor  # complex [B, S, M, K]
    data: Tensor  # 1 or 0, [S, M, 1 or K]
    bins: Tensor  # int [D], those with data in any symbol
    constellation: Constellation | PerUser
    clock: phases.Clock
    delays: channel.Delays | None  # None where the channel is known
    knows_noise: bool
    knows_power: bool  # of each antenna, and not only their mean

    @property
    def without_data(self) -> Tensor:
        """1 where no user sends data, [S, M, 1]."""
        return 1 - self.data.amax(-1, keepdim=True)

    @property
    def phase_variance(self) -> float:
        """Of each user's constant phase, which an estimated channel can trade with its own."""
        return 1e-3 if self.delays is None else 1.0


class LinkEstimate(NamedTuple):
    """The estimates that the layers refine."""

    response: Tensor  # complex [B, M, N, K]
    error: Tensor  # its error power on a bin, [B, N, K]
    profile: Tensor  # [B, K, L]
    phases: phases.Phases
    noise_power: Tensor  # [B, 1, 1, N]
    dc: Tensor  # complex [B, 1, 1, N]
    shape: Tensor | None = None  # of the paths over delay and direction
    sparsity: Tensor | None = None  # how far Cp favours them, [B, K, 1]

    def model(self, given: Given, error_gain: Value = 1.0) -> linear.Channel:
        """The linear step's model. What is unknown of the channel and the phases is noise to it."""
        turns = phases.turn(self.phases.angles(given.clock))[:, :, None]
        on_data = self.response.index_select(1, given.bins)
        power = ofdm.power(on_data).mean(1)
        error = (self.error.mT * error_gain).mT
        unknown = error[:, None] + power[:, None] * self.phases.variance[:, :, None]
        rotation = given.clock.rotation(self.phases.offset)
        pilots, dc, mismatch = expected(given, self, turns, rotation, unknown)
        return linear.Channel(
            bins=given.bins,
            response=on_data[:, None],
            pilots=pilots,
            mismatch=mismatch,
            noise_power=self.noise_power,
            data=given.data[:, given.bins],
            rotation=rotation,
            turns=turns,
            dc=dc,
        )

    def covariance(self, given: Given) -> Tensor:
        """Of the antennas' signals over the slot, complex [B, N, N]."""
        g = self.response
        pilots = torch.einsum("bmnk,bsmk->bnsm", g, given.pilots).flatten(2)
        data = (g * given.data.mean(0).sqrt()[:, None]).transpose(1, 2).flatten(2)
        rest = (ofdm.power(self.dc) + 1e-9 * self.noise_power)[:, 0, 0]
        unknown = (self.error * given.data.mean((0, 1))).sum(-1) + rest
        return (
            pilots @ pilots.mH / pilots.shape[-1]
            + data @ data.mH / g.shape[1]
            + unknown.diag_embed()
        )

    def scaled(self, power_gain: Tensor, noise_too: bool) -> "LinkEstimate":
        """With each antenna's power times `power_gain` [B, 1, 1, N]."""
        by_antenna = power_gain[:, 0].mT
        return self._replace(
            response=self.response * by_antenna.sqrt()[:, None],
            error=self.error * by_antenna,
            noise_power=self.noise_power * power_gain if noise_too else self.noise_power,
            dc=self.dc * power_gain.sqrt(),
        )


@twinned
def expected(
    given: Given, link: LinkEstimate, turns: Tensor, rotation: Tensor, unknown: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`Channel`'s `pilots`, `dc` and `mismatch`, from the `unknown` power [B, S, N, K]."""
    dc = ofdm.to_frequency(rotation.conj()) * link.dc
    pilots = torch.einsum("bmnk,bsmk->bsmn", link.response, given.pilots * turns)
    return pilots + dc, dc, (ofdm.power(given.pilots) + given.data) @ unknown.mT


class Equations(NamedTuple):
    """The normal equations of the taps, with each antenna divided by its `unit` [B, N]."""

    gram: Tensor
    matched: Tensor
    unit: Tensor


def separate(variance: Tensor) -> tuple[Tensor, Tensor]:
    """variance [B, S, 1, N] ≈ unit² [B, N] / weight [B, S, 1, 1], so that one system serves all."""
    by_antenna = 1 / (1 / variance).mean(1, keepdim=True)
    by_antenna = by_antenna / by_antenna.mean(-1, keepdim=True)
    return (by_antenna / variance).mean(-1, keepdim=True), by_antenna[:, 0, 0].sqrt()


@twinned
def moments(
    given: Given, turns: Tensor, r: Tensor, weight: Tensor, fit: linear.Fit | None, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """Σ_s weight E[conj(x) xᵀ] and Σ_s weight E[conj(x)] rᵀ: complex [B, M, K, K] and [B, M, K, N].

    x is the pilots, and the `fit`'s symbols with `gain` [B, K, 1] on their covariance.
    """
    data = given.data[:, given.bins]
    x = given.pilots if fit is None else given.pilots.index_add(2, given.bins, fit.symbols * data)
    x = x * turns
    weighted = (x.conj() * weight).permute(0, 2, 3, 1).contiguous()
    products, correlation = (weighted @ v.transpose(1, 2).contiguous() for v in (x, r))
    if fit is not None and fit.covariance is not None:
        spread = (fit.covariance * (weight * data)[..., None]).sum(1).mT
        products = products.index_add(1, given.bins, spread * (gain * gain.mT).sqrt()[:, None])
    return products, correlation


def equations(
    given: Given,
    link: LinkEstimate,
    r: Tensor,
    variance: Tensor,
    fit: linear.Fit | None = None,
    covariance_gain: Value = 1.0,
) -> Equations:
    """From the spectra r [B, S, M, N], with the pilots alone or with a `fit`'s symbols too."""
    assert given.delays is not None
    weight, unit = separate(variance)
    turns = phases.turn(link.phases.angles(given.clock))[:, :, None]
    gain = covariance_gain * torch.ones_like(link.profile[..., :1])
    products, correlation = moments(given, turns, r, weight, fit, gain)
    matched = channel.matched(given.delays, correlation) / unit[:, None, None]
    return Equations(channel.gram(given.delays, products), matched, unit)


def refit(
    link: LinkEstimate,
    delays: channel.Delays,
    e: Equations,
    profile_step: Value,
    profile_floor: Value,
) -> tuple[LinkEstimate, channel.Fit]:
    fit = channel.fit(delays, e.gram, e.matched, link.profile)
    return link._replace(
        response=fit.response * e.unit[:, None, :, None],
        error=fit.error[:, None] * e.unit[..., None].square(),
        profile=channel.next_profile(
            delays, link.profile, fit.evidence_ratio, e.gram, profile_step, profile_floor
        ),
    ), fit
