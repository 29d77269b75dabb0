"""A user's code, written against commit 81cc362, which stored its weights and outputs.

It stands for programs that we cannot edit, so it must never be changed.
"""

import torch

import unfolded_admm as ua
from unfolded_admm.estimators import ChannelEstimate, ChannelEstimator
from unfolded_admm.estimators.link.wiener import KroneckerWiener


class Ridge(ChannelEstimator, name="released ridge"):
    """The tutorial's channel estimator, with a step that the model learns."""

    def __init__(self, layers):
        super().__init__(layers)
        self.log_ridge = torch.nn.Parameter(torch.zeros(layers))

    def start(self, given, received, old):
        return self.fit(given, received, 1.0)

    def update(self, given, received, old, v, layer):
        new = self.fit(given, received, self.log_ridge[layer].exp())
        step = (v.channel_step * v.covariance_gain).mT[:, None]
        return new._replace(response=old.response + step * (new.response - old.response))

    def fit(self, given, received, ridge):
        x, r = received.symbols, received.spectrum
        delays = torch.arange(int(given.window[0]), int(given.window[1]) + 1)
        waves = torch.exp(-2j * torch.pi * torch.fft.fftfreq(x.shape[2])[:, None] * delays).to(x)
        users, taps = x.shape[-1], len(delays)
        unit = received.variance.mean(-1, keepdim=True).rsqrt()
        a = ((x * unit)[..., None] * waves[:, None]).flatten(3).flatten(1, 2)
        covariance = torch.linalg.inv(a.mH @ a + ridge * users * taps * torch.eye(users * taps))
        h = (covariance @ (a.mH @ (r * unit).flatten(1, 2))).unflatten(1, (users, taps))
        response = torch.einsum("md,bkdn->bmnk", waves, h)
        error = covariance.diagonal(0, 1, 2).real.unflatten(1, (users, taps)).sum(-1)
        return ChannelEstimate(response, error[:, None].expand(-1, r.shape[-1], -1))


class Doubtful(KroneckerWiener, name="released doubtful"):
    def update(self, given, received, old, v, layer):
        new = super().update(given, received, old, v, layer)
        return new._replace(error=1.5 * new.error)


class Denoising(ua.UnfoldedADMM, name="released denoiser"):
    """Its own attributes have names that the package might want for itself."""

    PER_USER = ua.UnfoldedADMM.PER_USER | {"shrink": 0.9}

    def __init__(self, layers=4, hidden=2, likelihood=1.2):
        super().__init__(layers, hidden=hidden)
        self.prior = torch.nn.Linear(1, 1)
        self.link = torch.nn.Parameter(torch.tensor(1.1))
        self.likelihood = likelihood

    def adc_block(self, p, s, v):
        adc = p.ops.adc(p.cells, s.to_adc, self.likelihood * s.channel.noise_power)
        return super().adc_block(p, s, v)._replace(surprise=adc.surprise)

    def symbol_block(self, p, s, v):
        message = super().symbol_block(p, s, v)
        return message._replace(mean=v.shrink * message.mean)

    def symbol_moments(self, p, seen):
        doubt = 1 + self.prior(seen.variance.clamp_max(1)[..., None])[..., 0].sigmoid()
        return super().symbol_moments(p, seen._replace(variance=doubt * seen.variance))

    def link_block(self, p, s, adc, fit, v):
        messages = s.from_adc, s.from_symbols
        link, _ = p.tracker.refine(s.link, s.channel, adc, messages, fit, v, s.layer, False)
        return s._replace(link=link, channel=link.model(p.given, self.link * v.error_gain))


def decoder(llr):
    """Stands in for a code: a bit hears a little of its neighbour in the symbol."""
    return torch.tanh(llr / 4) + 0.2 * torch.tanh(llr.flip(-1) / 4)


# A training whose slots take the channel estimator `wiener`.
TRAINING = [
    "model.layers=3",
    "model.hidden=2",
    "steps=6",
    "batch=2",
    "validation_batches=1",
    "validate_every=3",
    "compiled=false",
    "scenario.dft_size=16",
    "scenario.data_subcarriers=4",
    "scenario.pilot_subcarriers=4",
    "scenario.antennas=2",
    "scenario.users=2",
    "slots.every=1",
    "slots.batch=1",
    "slots.validation_batches=1",
    "slots.mix.nr_slot.weight=0",
    "slots.mix.paper_slot.weight=0",
    "slots.mix.cell.weight=0",
    "slots.mix.narrow_cell.weight=0",
    "slots.mix.small_slot.scenario.antennas.weights=[0,0,1,0,0]",
]
