"""The order in which a slot's link is estimated: first from the pilots, then after each layer."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import cells, linear
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.link import frontend, phases, sync, taps
from unfolded_admm.estimators.link.channel import ChannelEstimator, Received
from unfolded_admm.estimators.link.estimate import (
    ChannelEstimate,
    Given,
    LinkEstimate,
    LinkValues,
    per_slot,
)

_ROUNDS = 8  # of channel, noise and phases in turn; users who share pilots need that many
_SEARCH_ROUNDS = 2  # the first of them, which search each user's residual CFO
_DATA_ROUND = 3  # after which the common CFO is searched once more, on the data


class LinkTracker(NamedTuple):
    """Estimates the link of B slots. It keeps nothing: its state is the `LinkEstimate`."""

    given: Given
    channel: ChannelEstimator

    def acquire(
        self, y: Tensor, distortion: Tensor, noise: Tensor, response: Tensor
    ) -> LinkEstimate:
        """From the Bussgang-linearised samples y [B, S, M, N] and their distortion [B, 1, 1, N].

        `noise` and `response` hold the values given, or else a guess and zeros.
        """
        given, clock, variance = self.given, self.given.clock, noise + distortion
        dc = frontend.dc_from_samples(y, given.pilots, given.data)
        y, other_data = y - dc, frontend.data_on_pilots(given)
        # Users' own oscillators blur the pilots far from the densest ones, until they are found.
        near = sync.nearness(given)
        cfo, cfo_variance = sync.cfo_from_pilots(given, response, y, variance, near)
        state = phases.Phases.before_tracking(clock, cfo, cfo_variance, response.shape[-1])
        link = LinkEstimate(response, 0 * response[:, 0].real, state, noise, torch.zeros_like(dc))
        for round_ in range(_ROUNDS):
            searching = round_ < _SEARCH_ROUNDS
            r = clock.without_cfo(y, link.phases.offset)
            if given.delays is not None:
                blurred = (variance + other_data) / (near if searching else 1)
                received = Received(r, blurred, given.pilots * link.phases.phasors(clock))
                link = self._with(link, self.channel.start(given, received, link.channel))
            model = link.model(given)
            noise, variance = frontend.noise_from_pilots(given, model, r, variance, distortion)
            found = phases.pilot_correlation(
                link.response, given.pilots, model, r, variance + other_data
            )
            if searching:
                state = sync.residual_cfos(clock, link.phases, found)
            else:
                state, determined = phases.track(clock, link.phases, found, given.phase_variance)
                state = phases.recentre(state, determined, 0.0, 1 / cfo_variance)
            link = link._replace(phases=state, noise_power=noise)
            if round_ == _DATA_ROUND:
                link = link._replace(phases=sync.cfo_from_data(given, link, y, variance))
                cfo_variance = link.phases.offset_variance
        return link._replace(dc=dc)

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
        # Each user's phase, from its pilots and from the two messages about its data.
        variance = from_adc.variance + model.mismatch.mean(-2, keepdim=True)
        found = phases.pilot_correlation(link.response, given.pilots, model, fit.spectrum, variance)
        found = found + phases.data_correlation(from_symbols, fit.to_symbols)
        state, determined = phases.track(
            clock, link.phases, found, given.phase_variance, v.phase_step
        )
        # The channel, still at the old CFO, as `fit.spectrum` is.
        if given.delays is not None:
            x = given.pilots.index_add(2, given.bins, fit.symbols * model.data) * state.phasors(
                clock
            )
            received = Received(fit.spectrum - model.dc, from_adc.variance, x, fit.covariance)
            link = self._with(link, self.channel.update(given, received, link.channel, v, layer))
        # The CFO, the DC offset and the noise power.
        ici = phases.ici_likelihood(clock, fit.to_adc, from_adc, link.dc)
        dc = frontend.refined_dc(link.dc, from_adc.mean - fit.signal, from_adc.variance)
        link = link._replace(phases=phases.recentre(state, determined, *ici), dc=dc)
        if not given.knows_noise:
            noise = frontend.refined_noise(adc, link.noise_power, per_slot(v.noise_step))
            link = link._replace(noise_power=noise)
        # The AGC gain, which signs hide.
        if not one_bit or given.delays is None:
            return link, None
        gain = frontend.agc_gain(given, link, adc, v)
        return link.scaled(gain, noise_too=not given.knows_noise), gain

    def correction(self, error: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
        """For the central unit: a Newton step [B, M, N, K] on a response of this `error` [B, K].

        The log-likelihood has the `gradient` [B, M, K, N] and the `curvature` [B, M, K, K].
        """
        delays = self.given.delays
        assert delays is not None
        profile = delays.flat_profile(error.flatten(), 1).view(*error.shape, -1)
        gram, matched = taps.gram(delays, curvature), taps.matched(delays, gradient)
        return taps.fit(delays, gram, matched, profile).response

    def _with(self, link: LinkEstimate, new: ChannelEstimate) -> LinkEstimate:
        wanted = tuple(link.response.shape), tuple(link.error.shape)
        found = tuple(tuple(getattr(part, "shape", ())) for part in new[:2])
        if not isinstance(new, ChannelEstimate) or found != wanted or new.error.is_complex():
            raise ValueError(
                f"The channel estimator {self.channel.name!r} gave a {type(new).__name__} of the "
                f"shapes {found}. Return a ChannelEstimate with a response [B, M, N, K] = "
                f"{wanted[0]} and a real error [B, N, K] = {wanted[1]}."
            )
        new = new._replace(response=new.response.to(link.response), error=new.error.to(link.error))
        return link._replace(**new._asdict())
