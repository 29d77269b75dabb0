"""The linear peer."""

import torch

from unfolded_admm.estimators.batches import estimate
from unfolded_admm.estimators.blocks import linear, symbols
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.problem import Problem, Result
from unfolded_admm.estimators.registry import Estimator
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.quantisers import bussgang
from unfolded_admm.phy.slot import Slot


class BussgangLMMSE(Estimator, name="lmmse"):
    """Linearise each antenna's ADC, then apply the Wiener filter on each subcarrier.

    With r the linearised spectrum, W its noise and distortion, and C = G Gᴴ + q I, where q is the
    power that the channel estimate misses: signal = C (C + W)⁻¹ r, symbols = Gᴴ (C + W)⁻¹ r.
    On a slot, G is the estimate from the linearised pilots.
    """

    def forward(self, observation: Observation | Slot) -> Estimate:
        with self.kernels_for(observation):
            return estimate(lambda p: (p, solve(p)), observation)


def solve(p: Problem) -> Result:
    c = p.channel
    adc = bussgang(p.levels[..., None, :, :], p.thresholds[..., None, :, :], p.input_power)
    y, w = (p.y - (1 + 1j) * adc.offset) / adc.gain, adc.distortion_power + c.noise_power
    if p.prior is not None:
        return _with_cancellation(p, Message(y, w))
    update = linear.Solver.of(c, w)
    x, signal = update(torch.zeros_like(c.response[..., 0, :]), y)
    return Result(signal, x, Message(y, w), update.unbiased(x), p.link)


def _with_cancellation(p: Problem, from_adc: Message) -> Result:
    """The MMSE-PIC of Studer, Fateh and Seethaler: the filter starts from the prior's moments."""
    like = p.y.new_zeros(*p.y.shape[:2], *p.channel.response.shape[-3::2])
    mean, variance = symbols.before_hearing(like, p.constellation, p.prior)
    data = p.channel.data
    fit = linear.extrinsic(p.channel, from_adc, Message(mean * data, variance * data + 1e-7))
    return Result(fit.signal, fit.symbols, from_adc, fit.to_symbols, p.link)
