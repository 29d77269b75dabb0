"""The link as models of versions 1 and 2 estimate it: a constant channel in white noise."""

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks import linear
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.legacy import taps
from unfolded_admm.estimators.link import frontend, phases, sync
from unfolded_admm.estimators.link.channel import Received
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.estimators.link.tracker import LinkTracker
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.frame import Frame

_ROUNDS, _SEARCH_ROUNDS, _DATA_ROUND, _SEARCH_SYMBOLS = 8, 2, 3, 64


class JointTracker(LinkTracker):
    @staticmethod
    def basis(frame: Frame, dtype: torch.dtype) -> taps.Delays:
        with_data = frame.allocation.any(0)
        own = None if (with_data == with_data[:, :1]).all() else with_data
        return taps.Delays.of(frame.delays, frame.used, dtype.to_complex(), own)

    def acquire(self, y: Tensor, distortion: Tensor, link: LinkEstimate) -> LinkEstimate:
        given, clock, variance = self.given, self.given.clock, link.noise_power + distortion
        dc = frontend.dc_from_samples(y, given)
        y, other_data, near = y - dc, frontend.data_on_pilots(given), sync.nearness(given)
        search = sync.Search.of(given, y, variance, near, given.sounded[:_SEARCH_SYMBOLS])
        if search is not None:
            if given.delays is None:
                score = search.with_channel(search.expected(link))
            else:
                score = _explained(given, search, variance)
            link = link._replace(
                phases=sync.with_cfo(link.phases, search.grid, score - search.energy())
            )
        cfo_variance = link.phases.offset_variance
        for round_ in range(_ROUNDS):
            searching, r = round_ < _SEARCH_ROUNDS, clock.spectrum(y, link.phases)
            x = given.pilots * link.phases.phasors(clock)
            if given.delays is not None:
                received = Received(r, (variance + other_data) / (near if searching else 1), x)
                link = self._with(link, self.channel.start(given, received, link.channel))
            model = link.model(given)
            noise, variance = _noise(given, model, r, variance, distortion)
            precision = 1 / (variance + other_data)
            found = phases.pilot_correlation(
                link.response, x, (r - model.pilots) * precision, precision
            )
            state = sync.from_pilots(given, link.phases, found, cfo_variance, searching)
            link = link._replace(phases=state, noise_power=noise)
            if round_ == _DATA_ROUND:
                link = link._replace(phases=sync.cfo_from_data(given, link, y, variance))
                cfo_variance = link.phases.offset_variance
        return link._replace(dc=dc)

    def tracks_phases(self, layer: int) -> bool:
        return True

    def learns_interference(self, layer: int) -> bool:
        return False

    def alike_noise(self) -> float:
        return 0.0

    def with_symbols(
        self, link: LinkEstimate, old: Received, x: Tensor, from_adc: Message
    ) -> Received:
        return old._replace(symbols=x, variance=from_adc.variance)


def _explained(given: Given, search: sync.Search, variance: Tensor) -> Tensor:
    pilots, delays = search.pilots, given.delays
    by_node = (pilots.conj()[..., None] * part[..., None, :] for part in search.spectra.unbind(1))
    c = torch.cat([taps.matched(delays, part).flatten(2, 3) for part in by_node], 1)
    c = torch.einsum("gi,bixn->bxgn", search.combine, c)
    products = torch.einsum("bsmk,bsml->bmkl", pilots.conj(), pilots)
    profile = delays.flat_profile(given.user_power / variance.mean((1, 2, 3)), pilots.shape[-1])
    inverse = taps.covariance(delays, taps.gram(delays, products), profile)
    return (c.conj() * (inverse @ c.flatten(2)).view_as(c)).real.sum((1, 3))


def _noise(
    given: Given, model: linear.Channel, r: Tensor, variance: Tensor, distortion: Tensor
) -> tuple[Tensor, Tensor]:
    known = given.without_data
    left = ((ofdm.power(r - model.pilots) + model.mismatch) * known).sum((1, 2), keepdim=True)
    return frontend.noise_from(
        given, (left + variance) / (known.sum() + 1), model.noise_power, distortion
    )
