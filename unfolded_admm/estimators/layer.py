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
    z, memory = rule.reflect_signal(problem, s, c)
    b = rule.reflect_symbols(s, c)
    # The surer of the old and the new target counts more; for symbols, only a little more.
    share, w = _step(s.signal_target, z, c.signal_step * s.signal_target.variance / z.variance)
    z = Message(_blend(s.signal_target.mean, z.mean, share), w)
    surer = (s.symbol_target.variance / b.variance).sqrt().sqrt()
    share, lam = _step(s.symbol_target, b, c.symbol_step * surer)
    b = Message(stored(_blend(s.symbol_target.mean, b.mean, share[:, None])), lam)

    # x = (ρ_b + ρ_z AᴴA)⁻¹ (ρ_b b + ρ_z Aᴴ z), subcarrier by subcarrier.
    spectrum = _dft(z.mean)
    antennas, dft_size = spectrum.shape[1:3]
    unitary = dft_size**-0.5
    index = problem.data_index.expand(spectrum.shape[0], -1)
    r = stored(spectrum.flatten(1).gather(1, index).view_as(s.r) * unitary)
    fit = channel.solver.solve(r, w + channel.mismatch, b.mean, lam)
    x = b.mean + lam[:, None] * fit.step

    # What the channel estimate misses can be seen in the samples alone, so lean back on them.
    lean = channel.mismatch / (w + channel.mismatch)
    pilot_lean = stored(channel.pilot_mismatch / (w + channel.pilot_mismatch))
    residual = (1 - lean[:, None]) * rule.limit(fit.residual, w + channel.mismatch)

    # The dual updates: each query is the fit, reflected away from its target.
    leverage = fit.leverage.clamp_min(1e-8)
    explained = lam * leverage
    symbol_query = Message(
        b.mean + fit.step / leverage[:, None], (1 - explained).clamp_min(1e-6) / leverage
    )
    data_slope = (1 - lean) * explained.sum((1, 2), keepdim=True) / antennas + lean * r.shape[-1]
    kappa = rule.dual_weight(data_slope / dft_size + pilot_lean.mean(-1, keepdim=True))
    dual = stored(kappa * c.dual_gain * torch.ones_like(w))
    off_data = pilot_lean * ((1 + dual) / dft_size) - dual / dft_size
    query = (spectrum.flatten(2) * off_data).flatten(1)
    query.scatter_(1, index, stored((r - (1 + dual[:, None]) * residual) * unitary).flatten(1))
    signal_query = Message(_inverse_dft(query.view_as(spectrum)), kappa * w)

    output = _blend(s.output, r - residual, _with_parts(c.output_step))
    return State(signal_query, z, symbol_query, b, memory, x, r, output)


def _step(old: Message, new: Message, odds: Tensor) -> tuple[Tensor, Tensor]:
    """The new target's share in the blend with the old one, and the blend's variance."""
    rest = 1 / (1 + odds)
    return stored(odds * rest), stored((old.variance + odds * new.variance) * rest)


def _blend(old: Tensor, new: Tensor, share: Value) -> Tensor:
    return old + share * (new - old)


def _with_parts(value: Value) -> Value:
    return value[:, None] if isinstance(value, Tensor) else value


def _dft(signal: Tensor) -> Tensor:
    """[B, N, 2M] to [B, N, M, 2]. Both transforms leave scaling to the caller, to save a pass."""
    values = torch.view_as_complex(signal.unflatten(-1, (-1, 2)))
    return torch.view_as_real(torch.fft.fft(values))


def _inverse_dft(spectrum: Tensor) -> Tensor:
    values = torch.fft.ifft(torch.view_as_complex(spectrum), norm="forward")
    return torch.view_as_real(values).flatten(2)
