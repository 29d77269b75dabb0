"""The central unit refits each access point's channel on the symbols that all of them detect.

The access points' own channel estimator does it. Here it estimates the error of the reported
channel, whose prior has the reported power, so the pilots are not needed again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.detection.access_point import AccessPoint, DataSamples
from unfolded_admm.estimators.blocks.linear import Fit, times
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.link.basis import Basis
from unfolded_admm.estimators.link.channel import Received
from unfolded_admm.estimators.link.estimate import ChannelEstimate, Given, LinkValues
from unfolded_admm.estimators.link.wiener import KroneckerWiener
from unfolded_admm.estimators.runtime.ops import Operations
from unfolded_admm.phy.frame import Frame


class SymbolPosterior(NamedTuple):
    """The users' symbols on each data sample, as one Gaussian."""

    mean: Tensor  # complex [B, n, K]
    covariance: Tensor  # complex [B, n, K, K]

    @classmethod
    def of(cls, gram: Tensor, matched: Tensor, prior: Message) -> "SymbolPosterior":
        precision = (1 / prior.variance).expand_as(matched.real)
        covariance = torch.linalg.inv_ex(gram + precision.diag_embed()).inverse
        return cls(times(covariance, matched + precision * prior.mean), covariance)

    def draw(self) -> Tensor:
        """Symbols [B, n, K] with these moments. The same moments always give the same draw."""
        generator = torch.Generator().manual_seed(0)
        white = torch.randn(self.mean.shape[1:], generator=generator, dtype=self.mean.dtype)
        root = torch.linalg.cholesky_ex(self.covariance.detach()).L
        return self.mean.detach() + times(root, white.to(root.device))


class ChannelRefit:
    """Steps of expectation maximisation, for any access point of one frame.

    The channel estimator works in float32, in units of the noise and of each user's channel error.
    """

    def __init__(self, frame: Frame, samples: DataSamples, ops: Operations) -> None:
        self._samples, self._estimator = samples, KroneckerWiener(1)
        self._basis = Basis.of(frame, torch.float32)
        given = Given.of(frame, torch.float32, self._basis, ops)
        no_pilots = given.data.new_zeros(1, *frame.pilots.shape[-3:], dtype=torch.complex64)
        self._given = given._replace(
            pilots=no_pilots, pilot_power=no_pilots.real, sounded=samples.symbols[:1]
        )

    def __call__(
        self, ap: AccessPoint, weighted: Tensor, posterior: SymbolPosterior, round_: int
    ) -> AccessPoint:
        """`weighted` [B, n, N, K + 1] is from `Interference.rejected`."""
        unit = (ap.precision.detach().mean(-1) + 1e-100).rsqrt()[:, None, None]
        scale = ap.error_scale / unit
        back = ap.mixing.mH @ weighted * unit[..., None]
        received = self._received(back, ap.precision * unit[:, 0].square(), scale, posterior)

        # Each user's error has the power 1 in these units.
        power = 1 / self._given.user_power[:, None, None, None]
        given = self._given._replace(input_power=power.expand_as(received.variance[:, :1]))
        old = ap.correction or self._start(given, received)
        new = self._estimator.update(given, received, old, LinkValues(), round_)

        time = self._basis.time.to(new.response)
        change = self._samples.taken(torch.einsum("sq,bqmnk->bsmnk", time, new.terms - old.terms))
        response = ap.response + ap.mixing @ (change * ap.error_scale[..., None, :])
        return ap._replace(response=response, correction=new)

    def _received(
        self, back: Tensor, precision: Tensor, scale: Tensor, posterior: SymbolPosterior
    ) -> Received:
        """`back` holds P G and P r at the antennas, with P the inverse covariance of all else."""

        def on_grid(values: Tensor) -> Tensor:
            return self._samples.on_grid(values.to(torch.complex64))

        bins, response = self._given.bins, back[..., :-1]
        score = on_grid(back[..., -1] - times(response, posterior.mean))
        with_scaled = posterior.covariance * scale.conj()[..., None, :]
        gain = on_grid((response @ with_scaled).mH)[:, :, bins]
        covariance = on_grid(scale[..., None] * with_scaled)[:, :, bins]
        x, silence = on_grid(posterior.mean * scale), torch.zeros_like(score)

        variance = 1 / precision.float().clamp_min(1e-6)
        variance = variance[:, None, None].expand_as(score.real[:, :, :1])
        # The estimator reads only the score and the gain of a linear step.
        unused = Message(silence, variance)
        fit = Fit(silence, x, unused, unused, silence, covariance, score=score, gain=gain)
        return Received(silence, variance, x, covariance, fit=fit)

    def _start(self, given: Given, received: Received) -> ChannelEstimate:
        """No correction yet: the spectrum is zero, so the estimator only sets up its priors."""
        users = received.symbols.shape[-1]
        zeros = received.spectrum[:, 0, :, :, None].expand(-1, -1, -1, users)
        return self._estimator.start(given, received, ChannelEstimate(zeros, zeros.real[:, 0]))
