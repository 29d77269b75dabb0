"""What a receiver is told of a slot, and what it has estimated of the link so far."""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_admm.estimators.blocks import changing, linear
from unfolded_admm.estimators.blocks.messages import Value
from unfolded_admm.estimators.blocks.spreading import Spreading
from unfolded_admm.estimators.link import interference, phases
from unfolded_admm.estimators.link.schedule import DENSE, Schedule
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import Constellation, PerUser
from unfolded_admm.phy.frame import Frame

_BINS_PER_ANTENNA = 1.5  # below which `LinkEstimate.model` takes the channel's error as larger


class Given(NamedTuple):
    """What the receiver is told of B slots. Data has power 1, and the ADC's input about that.

    Attributes:
        pilots: complex [B, S, M, K].
        data: [S, M, 1 or K], 1 where a user sends data and 0 elsewhere.
        bins: int [D], the bins that have data in any symbol.
        window: the first and the last delay of the channel, in samples.
        input_power: [B, 1, 1, N], at each ADC.
        sounded: int, the symbols that have pilots.
    """

    pilots: Tensor
    data: Tensor
    bins: Tensor
    constellation: Constellation | PerUser
    clock: phases.Clock
    delays: Any  # the tracker's basis of the window; None where the channel is known
    knows_noise: bool
    knows_power: bool  # of each antenna, and not only their mean
    window: tuple[float, float]
    input_power: Tensor
    sounded: Tensor
    pilot_power: Tensor  # |pilots|²
    ops: Any  # the table of operations
    spreading: Spreading  # for values [B, S, D, K]
    groups: interference.Groups
    dc_power: Value = 0.0  # [B, 1, 1, N], of a strong DC offset, which `input_power` leaves out
    beyond_band: bool = False  # whether `pilots` also holds a signal outside the slot's band
    schedule: Schedule = DENSE

    @classmethod
    def of(cls, frame: Frame, dtype: torch.dtype, basis: Any, ops: Any) -> "Given":
        """What the frame alone tells, for `dtype`, a real one."""
        with_data = frame.allocation.any((0, 2))
        sounded = (frame.pilots != 0).flatten(-2).any(-1).reshape(-1, len(frame.starts)).any(0)
        return cls(
            pilots=frame.pilots,
            data=frame.allocation.to(dtype),
            bins=with_data.nonzero()[:, 0],
            constellation=frame.constellations,
            clock=phases.Clock.of(frame.starts, len(with_data), dtype),
            delays=basis,
            knows_noise=False,
            knows_power=False,
            window=frame.delays,
            input_power=frame.pilots.new_ones(1, 1, 1, 1, dtype=dtype),
            sounded=sounded.nonzero()[:, 0],
            pilot_power=ofdm.power(frame.pilots),
            ops=ops,
            spreading=Spreading.of(frame, with_data.expand(len(frame.starts), -1)),
            groups=interference.Groups.of(frame.used),
        )

    def with_known(self, signal: Tensor) -> "Given":
        """With a weak known `signal` [B, S, M, K] on any bins, which then serves as pilots do."""
        return self._replace(pilots=self.pilots + signal, beyond_band=True)

    def with_data(self, symbols: Tensor) -> Tensor:
        """The pilots, plus `symbols` [B, S, D, K] on the data bins."""
        return self.pilots + self.ops.spread(symbols, self.bins, self.pilots.shape[2])

    @property
    def scattered_pilots(self) -> bool:
        """Whether they lie in many symbols, as in Wi-Fi, and not in a few, as in NR."""
        return len(self.sounded) > max(len(self.data) // 4, 3)

    @property
    def without_data(self) -> Tensor:
        """1 where no user sends data, [S, M, 1]."""
        return 1 - self.data.amax(-1, keepdim=True)

    @property
    def active(self) -> Tensor:
        """1 in the symbols with data or pilots, [S, 1, 1]. The others may hold anything."""
        return self.data.amax((1, 2), keepdim=True).index_fill(0, self.sounded, 1)

    @property
    def user_power(self) -> Tensor:
        """A guess [B] of each user's channel power on a bin: an even share of the input."""
        sent = (self.pilot_power + self.data).mean((1, 2)).sum(-1)
        return self.input_power.mean((1, 2, 3)) / sent

    @property
    def phase_matters(self) -> Tensor:
        """Bool [B, 1, K]. A Gaussian user without pilots looks the same at any phase."""
        points = self.data.new_tensor([not c.gaussian for c in self.constellation.each])
        return (self.pilot_power[:, self.sounded].sum((1, 2)) + points)[:, None] > 0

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
        change: complex [B, Q, M, N, K], for a channel that changes over the slot. In symbol s it
            is response + Σ_q basis[s, q] change[q].
        basis: real [1, S, Q]. If it is absent, Q = S and `change` is that of each symbol.
        error_by_symbol: [B, S, 1, K], a factor on `error`.
    """

    response: Tensor
    error: Tensor
    state: Any = None
    sparsity: Tensor | None = None
    change: Tensor | None = None
    basis: Tensor | None = None
    error_by_symbol: Tensor | None = None

    @property
    def terms(self) -> Tensor:
        """The `response` and the `change` on one axis, with the bins side by side in memory."""
        parts = [self.response[:, None]] + ([] if self.change is None else [self.change])
        return torch.cat([part.movedim(2, -1) for part in parts], 1).movedim(-1, 2)


class LinkEstimate(NamedTuple):
    """The fields of a `ChannelEstimate`, and the other estimates that the layers refine."""

    response: Tensor
    error: Tensor
    phases: phases.Phases
    noise_power: Tensor  # [B, 1, 1, N]
    dc: Tensor  # complex [B, 1, 1, N]
    state: Any = None
    sparsity: Tensor | None = None
    change: Tensor | None = None
    basis: Tensor | None = None
    error_by_symbol: Tensor | None = None
    interference: Tensor | None = None  # U, complex [B, 1, M, N, J]; its covariance is U Uᴴ
    bursts: Tensor | None = None  # [B, S], each symbol's factor on U Uᴴ, where that is not steady
    unexplained: Tensor | None = None  # [B, S, 1, N], further white power on each data bin
    doubt: Tensor | None = None  # [B], the probability that the CFO is an alias of the true one

    @property
    def channel(self) -> ChannelEstimate:
        return ChannelEstimate(*(getattr(self, name) for name in ChannelEstimate._fields))

    def summary(self) -> "LinkEstimate":
        """What a `SlotEstimate` needs, in shapes that are the same for every slot."""
        u = self.response[:, None, ..., :1] * 0 if self.interference is None else self.interference
        return self._replace(
            state=None,
            bursts=None,
            unexplained=None,
            interference=ofdm.amplitude(ofdm.energy(u))[..., None].to(u),
        )

    def time(self, given: Given) -> Tensor:
        """The weights [S, 1 + Q] of the channel's `terms` in each symbol."""
        ones = torch.ones_like(given.data[:, 0, :1])
        if self.change is None:
            return ones
        return torch.cat([ones, ones[:, 0].diag() if self.basis is None else self.basis[0]], 1)

    def at(self, symbols: Tensor | slice, terms: Tensor | None = None) -> Tensor:
        """G in some symbols, [B, 1 or symbols, M, N, K], or the same from other `terms`."""
        terms = self.channel.terms if terms is None else terms
        if self.change is None:
            return terms
        if self.basis is None:
            return terms[:, :1] + terms[:, 1:][:, symbols]
        return changing.by_symbol(terms, pad(self.basis[0, symbols], (1, 0), value=1.0))

    def through(self, given: Given, x: Tensor) -> Tensor:
        """G x, [B, S, M, N]."""
        if self.change is not None and self.basis is None:
            return ofdm.through_channel(self.at(slice(None)), x)
        return given.ops.through(self.channel.terms, self.time(given), x)

    def power(self, given: Given) -> Tensor:
        """Of the `response` on a data bin, [B, N, K]."""
        return ofdm.energy(given.ops.on_bins(self.response[:, None], given.bins).movedim(2, -1))[
            :, 0
        ] / len(given.bins)

    def unknown(self, given: Given, error_gain: Value = 1.0) -> Tensor:
        """The power [B, S, N, K] that the channel's and the phases' errors leave on a bin."""
        power = self.power(given)
        error = (self.error.mT * error_gain).mT[:, None]
        error = error if self.error_by_symbol is None else error * self.error_by_symbol
        return error + power[:, None] * (self.phases.variance * given.phase_matters)[:, :, None]

    def model(self, given: Given, error_gain: Value = 1.0, care: float = 0.0) -> linear.Channel:
        """The linear step's model. What is unknown of the channel and the phases is noise to it.

        Early layers take `care`, up to 1, so that no wrong decision bends the link for good. That
        share of a burst of interference, whose few samples give its directions only roughly, is
        noise too. And where the antennas outnumber the bins, the channel's error lies in the
        users' own few directions, and does not average out over the array as noise would.
        """
        clock, clock_offset = given.clock, self.phases.clock_offset
        phasors, rotation = self.phases.phasors(clock), clock.rotation(self.phases.offset)
        slip = None if clock_offset is None else clock.slip(clock_offset)
        pilots = self.through(given, given.pilots * phasors)
        dc: Value = 0.0
        if self.dc.any():
            leak = ofdm.to_frequency(rotation.conj())
            dc = (leak if slip is None else leak * slip.conj()).mT.mul(self.dc.mT).mT
            pilots = pilots + dc
        sent, u = (given.pilot_power + given.data).mT, self.interference
        excess = max(_BINS_PER_ANTENNA * self.error.shape[1] / len(given.bins), 1) ** 2
        mismatch = (self.unknown(given, error_gain * excess ** math.sqrt(care)) @ sent).mT
        if u is not None and self.bursts is not None:
            u = linear.bins_last(u * self.bursts.sqrt()[..., None, None, None])
            hit = (self.bursts > 1)[..., None, None]
            mismatch = mismatch + care * hit * ofdm.power(u).sum(-1)
        if self.unexplained is not None:
            mismatch = mismatch + self.unexplained * given.data.amax((0, 2))[:, None]
        return linear.Channel(
            bins=given.bins,
            response=self.at(slice(None), given.ops.on_bins(self.channel.terms, given.bins)),
            pilots=pilots,
            mismatch=mismatch,
            noise_power=self.noise_power,
            data=given.data[:, given.bins],
            rotation=rotation,
            turns=phasors,
            dc=dc,
            interference=u,
            slip=slip,
        )

    def covariance(self, given: Given) -> Tensor:
        """Of the antennas' signals over the slot, complex [B, N, N]."""
        g = self.response
        pilots = torch.einsum("bmnk,bsmk->bnsm", g, given.pilots).flatten(2)
        data = (g * given.data.mean(0).sqrt()[:, None]).transpose(1, 2).flatten(2)
        rest = (ofdm.power(self.dc) + 1e-9 * self.noise_power)[:, 0, 0]
        unknown = (self.error * given.data.mean((0, 1))).sum(-1) + rest
        covariance = pilots @ pilots.mH / pilots.shape[-1] + data @ data.mH / g.shape[1]
        if self.change is not None:
            sent = (given.pilot_power + given.data).mean(1)[:, None, :, None]
            sent = sent * self.time(given)[:, 1:].square().mean(0)[:, None, None, None]
            moving = (self.change * ofdm.amplitude(sent)).movedim(3, 1).flatten(2)
            covariance = covariance + moving @ moving.mH / g.shape[1]
        if self.interference is not None:
            others = self.interference.movedim(3, 1).flatten(2)
            covariance = covariance + others @ others.mH / g.shape[1]
        return covariance + unknown.diag_embed()

    def scaled(self, power_gain: Tensor, noise_too: bool) -> "LinkEstimate":
        """With each antenna's power times `power_gain` [B, 1, 1, N]."""
        by_antenna = power_gain[:, 0].mT
        root = power_gain.sqrt()[..., None]
        return self._replace(
            response=self.response * root[:, 0],
            change=None if self.change is None else self.change * root,
            interference=None if self.interference is None else self.interference * root,
            unexplained=None if self.unexplained is None else self.unexplained * power_gain,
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
    level_spread = 0.882  # these two are those of `gains.likely_powers`
    level_doubt = 0.05
    fitted_odds = 2.0  # of `linear.Channel.fitted`

    channel_step = 1.0  # above 1, expectation maximisation is over-relaxed
    covariance_gain = 0.87  # factor on the symbols' covariance in the normal equations
    error_gain = 1.0  # factor on the channel's error, as the linear step sees it
    profile_step = 1.4  # these two are those of MacKay's rule for the delay profile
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
