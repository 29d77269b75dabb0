"""What a receiver is told of a slot, and what it has estimated of the link so far."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import linear
from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.link import phases, taps
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import Constellation, PerUser, constellations_of
from unfolded_admm.phy.frame import Frame


class Given(NamedTuple):
    """What the receiver is told of B slots. Data has power 1, and the ADC's input about that.

    Attributes:
        pilots: complex [B, S, M, K].
        data: [S, M, 1 or K], 1 where a user sends data and 0 elsewhere.
        bins: int [D], the bins that have data in any symbol.
        window: the first and the last delay of the channel, in samples.
        input_power: [B, 1, 1, N], at each ADC.
    """

    pilots: Tensor
    data: Tensor
    bins: Tensor
    constellation: Constellation | PerUser
    clock: phases.Clock
    delays: taps.Delays | None  # a basis of the window; None where the channel is known
    knows_noise: bool
    knows_power: bool  # of each antenna, and not only their mean
    window: tuple[float, float]
    input_power: Tensor

    @classmethod
    def of(cls, frame: Frame, dtype: torch.dtype, knows_channel: bool = False) -> "Given":
        """What the frame alone tells, for `dtype`, a real one."""
        with_data = frame.allocation.any(0)
        own = None if (with_data == with_data[:, :1]).all() else with_data
        basis = frame.delays, frame.used, dtype.to_complex(), own
        return cls(
            pilots=frame.pilots,
            data=frame.allocation.to(dtype),
            bins=with_data.any(-1).nonzero()[:, 0],
            constellation=constellations_of(frame.constellation),
            clock=phases.Clock.of(frame.starts, len(with_data), dtype),
            delays=None if knows_channel else taps.Delays.of(*basis),
            knows_noise=False,
            knows_power=False,
            window=frame.delays,
            input_power=frame.pilots.new_ones(1, 1, 1, 1, dtype=dtype),
        )

    @property
    def without_data(self) -> Tensor:
        """1 where no user sends data, [S, M, 1]."""
        return 1 - self.data.amax(-1, keepdim=True)

    @property
    def user_power(self) -> Tensor:
        """A guess [B] of each user's channel power on a bin: an even share of the input."""
        sent = (ofdm.power(self.pilots) + self.data).mean((1, 2)).sum(-1)
        return self.input_power.mean((1, 2, 3)) / sent

    @property
    def phase_variance(self) -> float:
        """Of each user's constant phase, which an estimated channel can trade with its own."""
        return 1e-3 if self.delays is None else 1.0


class ChannelEstimate(NamedTuple):
    """What a `ChannelEstimator` gives.

    Attributes:
        response: complex [B, M, N, K], the estimate of G on all bins.
        error: [B, N, K], its error variance on a used bin.
        state: whatever the estimator wants back at its next call.
        sparsity: [B, K, 1], a number of order 1 that the model's networks see; 0 if absent.
    """

    response: Tensor
    error: Tensor
    state: Any = None
    sparsity: Tensor | None = None


class LinkEstimate(NamedTuple):
    """The fields of a `ChannelEstimate`, and the other estimates that the layers refine."""

    response: Tensor
    error: Tensor
    phases: phases.Phases
    noise_power: Tensor  # [B, 1, 1, N]
    dc: Tensor  # complex [B, 1, 1, N]
    state: Any = None
    sparsity: Tensor | None = None

    @property
    def channel(self) -> ChannelEstimate:
        return ChannelEstimate(*(getattr(self, name) for name in ChannelEstimate._fields))

    def model(self, given: Given, error_gain: Value = 1.0) -> linear.Channel:
        """The linear step's model. What is unknown of the channel and the phases is noise to it."""
        phasors, rotation = (
            self.phases.phasors(given.clock),
            given.clock.rotation(self.phases.offset),
        )
        on_data = self.response.index_select(1, given.bins)
        error, power = (self.error.mT * error_gain).mT, ofdm.power(on_data).mean(1)
        unknown = error[:, None] + power[:, None] * self.phases.variance[:, :, None]
        dc = ofdm.to_frequency(rotation.conj()) * self.dc
        return linear.Channel(
            bins=given.bins,
            response=linear.bins_last(on_data[:, None]),
            pilots=torch.einsum("bmnk,bsmk->bsmn", self.response, given.pilots * phasors) + dc,
            mismatch=(ofdm.power(given.pilots) + given.data) @ unknown.mT,
            noise_power=self.noise_power,
            data=given.data[:, given.bins],
            rotation=rotation,
            turns=phasors,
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
    level_spread = 0.882  # these two are those of `frontend.likely_powers`
    level_doubt = 0.05
    fitted_odds = 2.0  # of `linear.Channel.fitted`

    channel_step = 1.0  # above 1, expectation maximisation is over-relaxed
    covariance_gain = 0.87  # factor on the symbols' covariance in the normal equations
    error_gain = 1.0  # factor on the channel's error, as the linear step sees it
    profile_step = 1.4  # these two are those of `taps.next_profile`
    profile_floor = 0.005
    path_noise = 1.0  # factor on the noise that the paths assume
    path_step = 1.0  # these three are those of `paths.next_shape`
    path_memory_odds = 10.0
    path_price = 4.0
    path_cost = 3.0  # of a degree of freedom in Cp; 2 would ignore that the paths were searched
    path_odds = 1.0  # for the paths' estimate, where Cp is undecided

    @classmethod
    def defaults(cls, names: str) -> dict[str, Any]:
        return {name: getattr(cls, name) for name in names.split()}


def per_slot(value: Value) -> Value:
    """A value with one more axis, if it is a tensor."""
    return value[..., None] if isinstance(value, Tensor) else value
