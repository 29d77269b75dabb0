"""One ADMM iteration. The classical mode, the trainable mode and expectation propagation run it.

The x-update and the projections exchange two things. A *query* is what gets projected, and a
*target* is what the x-update fits. In the paper's letters, less the pilots:

    symbol_query = x - u2        symbol_target = b + u2
    signal_query = A x - u3      signal_target = z + u3

So the paper's new target b + u2 lies halfway between the old one and the reflection 2 b - query.
A `Rule` says how to reflect and how far to step. `docs/method.md` has the derivation.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from unfolded_admm.estimators.compiling import stored
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.estimators.spectrum import Spectrum


class Message(NamedTuple):
    """A value and its variance. A target's variance is the reciprocal of its penalty ρ."""

    mean: Tensor
    variance: Tensor


class State(NamedTuple):
    """Time is [B, N, 2M] with variances [B, 1, 1]; symbols are [B, 2, K, D] with [B, K, D]."""

    signal_query: Message
    signal_target: Message
    symbol_query: Message
    symbol_target: Message
    memory: tuple[Tensor, ...]  # what the rule's cell projection keeps between layers
    x: Tensor
    r: Tensor  # the signal target on the data subcarriers, [B, 2, N, D]
    output: Tensor  # the estimate so far, like r


Value = Tensor | float


class Coefficients(NamedTuple):
    """A layer's values. The defaults are the paper's."""

    # [B, 1, 1]
    softness: Value = 1.0  # factor on the variance that the cell projection assumes
    cell_gain: Value = 1.0  # factor on the cell projection's move
    rho_signal: Value = 1.0  # factor on the signal's penalty
    signal_step: Value = 1.0  # the odds of the new target against the old: 1 is halfway
    dual_gain: Value = 1.0  # factor on u3
    output_step: Value = 1.0  # the share of this layer's G x in the output
    # [B, K, 1]
    temperature: Value = 1.0  # factor on the variance that the symbol projection assumes
    symbol_gain: Value = 1.0  # factor on the symbol reflection's overshoot
    rho_symbol: Value = 1.0
    symbol_step: Value = 1.0


class Rule(Protocol):
    def start(self, problem: Problem) -> State: ...

    def reflect_signal(
        self, problem: Problem, s: State, c: Coefficients
    ) -> tuple[Message, tuple[Tensor, ...]]:
        """The new signal target, and the new memory."""

    def reflect_symbols(self, s: State, c: Coefficients) -> Message: ...

    def limit(self, residual: Tensor, variance: Tensor) -> Tensor:
        """The x-update's residual r - G x, as far as the rule believes it."""

    def dual_weight(self, slope: Tensor) -> Value:
        """The weight of u3 in the query, given the x-update's mean ∂(A x)/∂(target)."""


def layer(problem: Problem, s: State, c: Coefficients, rule: Rule) -> State:
    channel = problem.channel

    # Project, and step the targets. The surer of old and new counts more; for symbols, a little.
    z, memory = rule.reflect_signal(problem, s, c)
    z = _step(s.signal_target, z, c.signal_step * s.signal_target.variance / z.variance)
    b = rule.reflect_symbols(s, c)
    surer = (s.symbol_target.variance / b.variance).sqrt().sqrt()
    b = _step(s.symbol_target, b, c.symbol_step * surer)
    w, lam = z.variance, b.variance

    # x = (ρ_b + ρ_z AᴴA)⁻¹ (ρ_b b + ρ_z Aᴴ z), subcarrier by subcarrier.
    spectrum = Spectrum.of(z.mean, problem.data_index)
    r = spectrum.on_data()
    fit = channel.solver.solve(r, w + channel.mismatch, b.mean, lam)
    x = b.mean + lam[:, None] * fit.step

    # What the channel estimate misses can be seen in the samples alone, so lean back on them.
    lean = channel.mismatch / (w + channel.mismatch)
    pilot_lean = stored(channel.pilot_mismatch / (w + channel.pilot_mismatch))
    residual = (1 - lean[:, None]) * rule.limit(fit.residual, w + channel.mismatch)
    output = s.output + _for_both_parts(c.output_step) * (r - residual - s.output)

    # The dual updates: each query is the fit, pushed away from its target.
    leverage = fit.leverage.clamp_min(1e-8)
    explained = lam * leverage
    symbol_query = Message(
        b.mean + fit.step / leverage[:, None], (1 - explained).clamp_min(1e-6) / leverage
    )
    antennas, data_bins = r.shape[2:]
    data_slope = (1 - lean) * explained.sum((1, 2), keepdim=True) / antennas + lean * data_bins
    kappa = rule.dual_weight(data_slope / spectrum.dft_size + pilot_lean.mean(-1, keepdim=True))
    push = stored(kappa * c.dual_gain * torch.ones_like(w))
    query = spectrum.in_time(r - (1 + push[:, None]) * residual, pilot_lean * (1 + push) - push)
    return State(Message(query, kappa * w), z, symbol_query, b, memory, x, r, output)


def _step(old: Message, new: Message, odds: Tensor) -> Message:
    """Blend two targets, at `odds` for the new one."""
    rest = 1 / (1 + odds)
    share = stored(odds * rest)
    share = share[:, None] if old.mean.ndim > share.ndim else share
    return Message(
        stored(old.mean + share * (new.mean - old.mean)),
        stored((old.variance + odds * new.variance) * rest),
    )


def _for_both_parts(value: Value) -> Value:
    return value[:, None] if isinstance(value, Tensor) else value
