"""The linear baseline."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from unfolded_admm.estimators.base import Estimator
from unfolded_admm.estimators.blocks import linear, symbols
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.diagnostics.misfit import finished
from unfolded_admm.estimators.inputs.llrs import with_llrs
from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.link.linearisation import linearised
from unfolded_admm.estimators.runtime.chunks import Chunks, Fields
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot


class BussgangLMMSE(Estimator, name="lmmse"):
    """Linearise each antenna's ADC, then apply the Wiener filter on each subcarrier.

    With r the linearised spectrum, W its noise and distortion, and C = G Gᴴ + q I, where q is the
    power that the channel estimate misses: signal = C (C + W)⁻¹ r, symbols = Gᴴ (C + W)⁻¹ r.
    On a slot, G is the estimate from the linearised pilots, which follows the channel over time,
    and W holds the interference that they show. With a `radio`, r is without its gain, its offsets
    and its image, and each code stands for the mean of its own interval.
    """

    LINEARISES = True

    def forward(self, observation: Observation | Slot) -> Estimate:
        chunks = Chunks(self, observation)

        def receive(make_problem: Callable[[], Problem]) -> Fields:
            p = make_problem()
            p = p.parts.link.acquire(p)
            return chunks.read_out(p, with_llrs(p, solve(p)))

        pieces = chunks.each(receive, chunks.problems)
        return finished(*chunks.estimate(pieces), observation, self.training)


def solver(p: Problem, w: Tensor) -> linear.Solver:
    return linear.Solver.of(p.channel, w, p.ops.wiener_filter, p.ops.update_x)


def solve(p: Problem) -> Result:
    c = p.channel
    y, distortion = p.linearised or linearised(p.y, p.levels, p.thresholds, p.input_power)
    w = distortion + c.noise_power
    if p.parts.link.rejects_interference or p.prior is not None or p.spreading.blocks:
        return _with_cancellation(p, Message(y, w))
    update = solver(p, w)
    x, signal = update(torch.zeros_like(c.response[..., 0, :]), y)
    return Result(signal, x, Message(y, w), update.unbiased(x), p.link)


def _with_cancellation(p: Problem, from_adc: Message) -> Result:
    """The MMSE-PIC of Studer, Fateh and Seethaler: the filter starts from the prior's moments."""
    mean, variance = symbols.prior_moments(p.no_symbols(), p.constellation, p.prior)
    data = p.channel.data
    step = partial(p.ops.linear_step, p.channel._replace(for_link=False), from_adc)
    fit = p.spreading.around(step, Message(mean * data, variance * data + 1e-7))
    return Result(fit.signal, fit.symbols, from_adc, fit.to_symbols, p.link)
