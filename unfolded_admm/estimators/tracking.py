"""What a receiver learns of a slot's link, and one step of learning it better."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import channel, linear, phases
from unfolded_admm.estimators.blocks.messages import Value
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
        dc = ofdm.to_frequency(rotation.conj()) * self.dc
        return linear.Channel(
            bins=given.bins,
            response=on_data[:, None],
            pilots=torch.einsum("bmnk,bsmk->bsmn", self.response, given.pilots * turns) + dc,
            mismatch=(ofdm.power(given.pilots) + given.data) @ unknown.mT,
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
        unknown = (
            (self.error * given.data.mean((0, 1))).sum(-1) + ofdm.power(self.dc[:, 0, 0]) + 1e-10
        )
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


def equations(
    delays: channel.Delays, x: Tensor, r: Tensor, variance: Tensor, covariance: Value = 0.0
) -> Equations:
    """From the symbols x [B, S, M, K], and the sum [B, M, K, K] of their weighted covariances."""
    weight, unit = separate(variance)
    weighted = (x.conj() * weight).permute(0, 2, 3, 1).contiguous()
    products, correlation = (weighted @ v.transpose(1, 2).contiguous() for v in (x, r))
    matched = channel.matched(delays, correlation) / unit[:, None, None]
    return Equations(channel.gram(delays, products + covariance), matched, unit)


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
