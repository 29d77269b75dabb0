"""The order in which a slot's link is estimated: first from the pilots, then after each layer."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import cells, linear
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.link import (
    aliases,
    frontend,
    gains,
    interference,
    offsets,
    phases,
    sync,
)
from unfolded_admm.estimators.link import clock as sampling
from unfolded_admm.estimators.link.basis import Basis
from unfolded_admm.estimators.link.channel import ChannelEstimator, Received, checked
from unfolded_admm.estimators.link.estimate import (
    ChannelEstimate,
    Given,
    LinkEstimate,
    LinkValues,
    per_slot,
)
from unfolded_admm.phy.frame import Frame


class LinkTracker(NamedTuple):
    """Estimates the link of B slots. It keeps nothing: its state is the `LinkEstimate`."""

    given: Given
    channel: ChannelEstimator

    @staticmethod
    def basis(frame: Frame, dtype: torch.dtype) -> Any:
        return Basis.of(frame, dtype)

    def acquire(self, y: Tensor, distortion: Tensor, link: LinkEstimate) -> LinkEstimate:
        """From the Bussgang-linearised samples y [B, S, M, N] and their distortion [B, 1, 1, N].

        `link` holds the channel and the noise power where they are given, else zeros and a guess.
        """
        given, variance = self.given, link.noise_power + distortion
        dc = frontend.dc_from_samples(y, given)
        y, near = y - dc, sync.nearness(given)
        start, variance, posterior = sync.cfo_from_pilots(given, link, y, variance, near)
        link, left = self._from_pilots(start, y, variance, distortion, near)
        together, doubt = sync.pilots_lie_together(given), None
        has_aliases = not (together or given.scattered_pilots)
        if has_aliases and posterior is not None and (peaks := aliases.Peaks.of(*posterior)):
            offset, doubt = aliases.by_data(given, link, y, left, peaks)
            if (offset != start.phases.offset).any():
                start = start._replace(phases=start.phases._replace(offset=offset))
                link, left = self._from_pilots(start, y, variance, distortion, near)
        if offsets.are_searched(given):
            power = link.power(given).sum(1).detach()
            cfos, far = offsets.by_pilots(given, link, left)
            if far.any():
                start = offsets.restarted(start, cfos, power, far)
                link, left = self._from_pilots(start, y, variance, distortion, near)
                doubt = None if doubt is None else doubt * ~far
            if together or far.any():
                cfos, moved = offsets.by_data(given, link, y, left)
                if (moved := moved & (far | together)).any():
                    start = offsets.restarted(start, cfos, power, moved)
                    link, left = self._from_pilots(start, y, variance, distortion, near)
        if together:
            link = link._replace(phases=sync.cfo_from_data(given, link, y, left))
        return link._replace(dc=dc, doubt=doubt)

    def _from_pilots(
        self, link: LinkEstimate, y: Tensor, variance: Tensor, distortion: Tensor, near: Tensor
    ) -> tuple[LinkEstimate, Tensor]:
        """At the `link`'s CFO: the channel, the noise and the phases, and the errors' variance."""
        given, clock, other_data = self.given, self.given.clock, frontend.data_on_pilots(self.given)
        if sampling.is_long(given) and link.change is None:
            white = clock.spectrum(y, link.phases) * variance.rsqrt()
            drift = sampling.from_pilots(given, white)
            link = link._replace(phases=link.phases._replace(clock_offset=drift))
        cfo_variance, scattered = link.phases.offset_variance, given.scattered_pilots
        # Scattered pilots are few and shared, and each user's phase must be found among them.
        rounds, searches = (8, 2) if scattered else (2, 0)
        for round_ in range(rounds):
            searching, r = round_ < searches, clock.spectrum(y, link.phases)
            x = given.pilots * link.phases.phasors(clock)
            if given.delays is not None:
                # Users' own oscillators blur the pilots far from the densest, until they are found.
                blurred = (variance + other_data) / (near if searching else 1)
                received = Received(r, blurred, x, interference=link.interference)
                link = self._with(link, self.channel.start(given, received, link.channel))
            residual = r - link.through(given, x)
            learned, variance = frontend.noise_and_interference(
                given, link, residual, variance, distortion
            )
            # Pilots whose phases are still to be found would pass for interference.
            link = learned._replace(interference=link.interference) if searching else learned
            found = self._pilot_correlation(link, x, residual, variance + other_data)
            link = link._replace(
                phases=sync.from_pilots(given, link.phases, found, cfo_variance, searching)
            )
        return link, variance

    def refine(
        self,
        link: LinkEstimate,
        model: linear.Channel,
        adc: cells.Update,
        messages: tuple[Message, Message],
        fit: linear.Fit,
        v: LinkValues,
        layer: int,
        one_bit: bool,
    ) -> tuple[LinkEstimate, Tensor | None]:
        """After a layer, whose `fit` came from the `messages` of the ADC and of the symbols.

        Behind 1-bit ADCs it also gives the factor [B, 1, 1, N] on each antenna's power.
        """
        given, clock, (from_adc, from_symbols) = self.given, self.given.clock, messages
        if adc.excess is not None and not (active := given.active).all():
            adc = adc._replace(excess=adc.excess * active)  # idle symbols may hold anything
        variance = from_adc.variance + model.mismatch.mean(-2, keepdim=True)
        x = given.with_data(fit.symbols)  # an amplifier's distortion lies on the pilots too
        received = Received(
            fit.spectrum - model.dc,
            variance,
            x * model.turns,
            fit.covariance,
            link.interference,
            fit,
        )
        if self.tracks_phases(layer):
            # Each user's phase, from its pilots and from the two messages about its data.
            found = self._pilot_correlation(
                link, given.pilots * model.turns, fit.spectrum - model.pilots, variance
            )
            found = found + phases.data_correlation(from_symbols, fit.to_symbols)
            state, determined = phases.track(
                clock, link.phases, found, given.phase_variance, v.phase_step
            )
            x = x * state.phasors(clock)
            if state.clock_offset is not None:
                assert fit.score is not None
                expected = link.through(given, received.symbols)
                step = sampling.newton_step(given, expected, fit.score, variance)
                step = (step + sampling.in_channel(given, link)).detach()
                state, x = (
                    state._replace(clock_offset=state.clock_offset + step),
                    x * clock.slip(step),
                )
            received = self.with_symbols(link, received, x, from_adc)
            # The CFO and the DC offset. What was received stays at the old ones.
            slope, curvature = given.ops.ici_likelihood(clock, fit.to_adc, from_adc, link.dc)
            by_ici = Message(state.offset + slope / (curvature + 1e-9), 1 / (curvature + 1e-9))
            state = phases.recentre(state, determined, slope, curvature)._replace(by_ici=by_ici)
            dc = frontend.refined_dc(link.dc, from_adc.mean - fit.signal, from_adc.variance)
            link = link._replace(phases=state, dc=dc)
        # The channel, the interference and the noise power.
        if given.delays is not None:
            link = self._with(link, self.channel.update(given, received, link.channel, v, layer))
        if self.learns_interference(layer):
            residual = received.spectrum - link.through(given, received.symbols)
            others = frontend.interference_from(
                given, link, received, residual, from_adc.variance, model.mismatch
            )
            bursts = (
                None
                if others is None
                else frontend.bursts(given, link, received, residual, variance)
            )
            white = frontend.unexplained(
                given, link, model, fit, from_adc.variance, from_symbols.variance
            )
            link = link._replace(interference=others, bursts=bursts, unexplained=white)
        if not given.knows_noise:
            noise = frontend.refined_noise(adc, link.noise_power, per_slot(v.noise_step))
            link = link._replace(noise_power=noise)
        # The AGC gain, which signs hide.
        if not one_bit or given.delays is None:
            return link, None
        gain = gains.agc_gain(given, link, adc, v, self.alike_noise())
        return self.scaled(link, gain), gain

    def scaled(self, link: LinkEstimate, gain: Tensor) -> LinkEstimate:
        """With each antenna's power times `gain` [B, 1, 1, N]."""
        link = link._replace(state=self.channel.scaled(link.state, gain[:, 0, 0].sqrt()))
        return link.scaled(gain, noise_too=not self.given.knows_noise)

    def tracks_phases(self, layer: int) -> bool:
        return self.given.scattered_pilots or layer in self.given.schedule.phases

    def learns_interference(self, layer: int) -> bool:
        return layer in self.given.schedule.interference

    def alike_noise(self) -> float:
        """See `gains.agc_gain`."""
        return 0.8

    def with_symbols(
        self, link: LinkEstimate, old: Received, x: Tensor, from_adc: Message
    ) -> Received:
        """With new phases in x, so that the channel does not make the same correction again."""
        if self.given.delays is None or old.fit is None or old.fit.score is None:
            return old._replace(symbols=x)
        score = old.fit.score - link.through(self.given, x - old.symbols) * (1 / old.variance)
        return old._replace(symbols=x, fit=old.fit._replace(score=score))

    def _pilot_correlation(
        self, link: LinkEstimate, x: Tensor, residual: Tensor, variance: Tensor
    ) -> Tensor:
        """For `phases.track`, [B, S, K]."""
        rows, found = self.given.sounded, x.new_zeros(*x.shape[:2], x.shape[-1])
        variance = variance.expand(-1, x.shape[1], -1, -1)[:, rows]
        if not len(rows):
            return found
        weighted = interference.weighting(variance, link.interference)(residual[:, rows])
        g = link.response if link.basis is not None or link.change is None else link.at(rows)
        return found.index_copy(
            1, rows, phases.pilot_correlation(g, x[:, rows], weighted, 1 / variance)
        )

    def _with(self, link: LinkEstimate, new: ChannelEstimate) -> LinkEstimate:
        return link._replace(**checked(new, link.channel, self.channel)._asdict())
