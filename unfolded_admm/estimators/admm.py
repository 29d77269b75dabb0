"""The ADMM of Demir and Björnson, and its plain unfolding. The letters are the paper's.

Ö. T. Demir and E. Björnson, "Joint Impact of ADC and Fronthaul Quantization in Cell-Free Massive
MIMO-OFDM Uplink".
"""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Union

import torch
from torch import Tensor

from unfolded_admm.estimators import lmmse
from unfolded_admm.estimators.blocks import linear
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.learning.values import Start, by_layer
from unfolded_admm.estimators.runtime.ops import REFERENCE, Operations
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.phy.checks import check_number
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.quantisers import bussgang

# (ρ, share of the noise power, share of the ADC input power) at 1 to 8 ADC bits. The last two
# add up to the unit of power. From `benchmarks/tune_peers.py`.
_TUNED = (
    (10.0, 0.0, 3.0),
    (10.0, 0.0, 0.3),
    (10.0, 0.25, 0.1),
    (30.0, 0.5, 0.0003),
    (3.0, 0.5, 0.001),
    (3.0, 1.0, 0.0001),
    (3.0, 1.0, 0.0001),
    (0.3, 1.0, 0.0001),
)


Projection = Union[Callable[[Tensor], Tensor], "OntoSymbols", "OntoCells"]


class Step(NamedTuple):
    """What an iteration is free to choose. The paper has one ρ, hard projections and steps of 1."""

    rho_1: Value  # the penalty on t = z
    rho_3: Value  # the penalty on z = A x + p
    project_symbols: Projection
    project_cells: Projection
    update_x: linear.Solver
    dual_steps: Sequence[Value] = (1.0, 1.0, 1.0)


class OntoSymbols(NamedTuple):
    """The nearest point, or with a temperature the mean of a softmax over the points."""

    p: Problem
    temperature: Tensor | None = None
    gain: Value = 1.0

    def __call__(self, values: Tensor) -> Tensor:
        spreading = self.p.spreading
        return spreading.spread(self._projected(spreading.despread(values)))

    def _projected(self, values: Tensor) -> Tensor:
        p = self.p
        if self.temperature is None:
            b = p.ops.nearest(values, p.constellation)
            return b if p.given is None else b * p.channel.data
        message = Message(values, self.temperature.expand(values.shape))
        belief = p.ops.symbol_posterior(message, p.constellation, p.prior)
        return self.gain * p.channel.data * belief.mean


class OntoCells(NamedTuple):
    """The clip, soft if it has a width."""

    p: Problem
    width: Tensor | None = None

    def __call__(self, values: Tensor) -> Tensor:
        if self.width is None:
            return self.p.ops.clip(values, self.p.cells)
        return self.p.ops.soft_clip(values, self.p.cells, self.width)


class State(NamedTuple):
    symbols: Tensor  # x
    signal: Tensor  # A x + p
    t: Tensor
    u1: Tensor
    u2: Tensor
    u3: Tensor
    step: Step | None = None  # where it is the same in all iterations


def iteration(y: Tensor, s: State, step: Step, ops: Operations = REFERENCE) -> State:
    """One ADMM iteration, in the paper's order."""
    eta_1, eta_2, eta_3 = step.dual_steps
    z = ops.update_z(y, s.t, s.u1, s.signal, s.u3, step.rho_1, step.rho_3)
    b = step.project_symbols(s.symbols - s.u2)
    t = step.project_cells(z - s.u1)
    x, signal = step.update_x(b + s.u2, z + s.u3)
    u1 = ops.dual_ascent(s.u1, t, z, eta_1)
    u2 = ops.dual_ascent(s.u2, b, x, eta_2)
    u3 = ops.dual_ascent(s.u3, z, signal, eta_3)
    return State(x, signal, t, u1, u2, u3, s.step)


class ADMM(Unrolled):
    """On a slot, the ADMM keeps the channel, the CFO and the noise that the pilots gave."""

    def start(self, p: Problem) -> State:
        """x = 0, t = y, and all duals 0."""
        zero = torch.zeros_like(p.cells.low)
        x = p.no_symbols()
        signal = p.channel.to_time(p.channel.pilots).expand_as(zero)
        return State(x, signal, p.y, zero, x, zero, self.fixed_step(p))

    def fixed_step(self, p: Problem) -> Step | None:
        """The step of all iterations, if they share one."""
        return None

    def result(self, p: Problem, s: State) -> Result:
        # Hard decisions cannot be taken out of an estimate again, so there is no evidence. Nor
        # has the ADMM a variance, so a slot's LLRs borrow that of the linear receiver.
        by_lmmse = None if p.given is None else lmmse.solve(p).to_symbols
        x = p.spreading.despread(s.symbols)
        message = None if by_lmmse is None else Message(x, by_lmmse.variance)
        return Result(s.signal, s.symbols, None, message, p.link)


class ClassicalADMM(ADMM, name="classical"):
    """The paper's algorithm.

    Args:
        layers: the number of iterations.
        tuning: rows of (ρ, share of the noise power, share of the ADC input power) for 1, 2, ...
            ADC bits; the shares make up the unit of power. With one row the channel is taken as
            exact, as in the paper.
    """

    def __init__(
        self, layers: int = 20, tuning: Sequence[Sequence[float]] = ((10.0, 1.0, 0.0),)
    ) -> None:
        super().__init__(layers)
        for rho, *shares in tuning:
            check_number("rho", rho, "positive")
            if len(shares) != 2 or min(shares) < 0 or not 0 < sum(shares) < math.inf:
                raise ValueError(f"tuning has the shares {shares}. Give two, with a positive sum.")
        if not tuning:
            raise ValueError("tuning is empty. Use UnfoldedADMM.classical().")
        self.tuning = [[float(value) for value in row] for row in tuning]
        self.trusts_channel = len(tuning) == 1

    def fixed_step(self, p: Problem) -> Step:
        bits = round(math.log2(p.levels.shape[-1]))
        rho, of_noise, of_input = self.tuning[min(bits, len(self.tuning)) - 1]
        unit = of_noise * p.channel.noise_power + of_input * p.input_power.mean(-1, keepdim=True)
        return Step(
            rho_1=rho,
            rho_3=rho,
            project_symbols=OntoSymbols(p),
            project_cells=OntoCells(p),
            update_x=lmmse.solver(p, unit),
        )

    def layer(self, p: Problem, s: State, index: int) -> State:
        assert s.step is not None
        return iteration(p.y, s, s.step, p.ops)


class TunedADMM(ClassicalADMM, name="classical_tuned"):
    """The paper's algorithm with ρ and the units searched for each ADC resolution."""

    def __init__(self, layers: int = 20) -> None:
        super().__init__(layers, _TUNED)


class PlainUnfolding(ADMM, name="unfolded_plain"):
    """The paper's iteration with soft projections, and `VALUES` by layer and ADC resolution."""

    VALUES: ClassVar[dict[str, Start]] = {
        "distortion_share": 0.3,  # `floor` is the noise power plus this much ADC distortion
        "rho_cells": 3.0,
        "rho_model": 3.0,  # x = 0 says nothing, so the first layer has 0
        "rho_symbols": 2.0,  # in units of `floor`
        "temperature": lambda layer: 2 * 0.9**layer,  # in level spacings
        "symbol_gain": 1.0,
        "clip_width": 0.5,  # in units of √floor
        "dual_step_1": 0.3,
        "dual_step_2": 0.1,
        "dual_step_3": 0.3,
    }

    @own_precision(weights=True)
    def __init__(self, layers: int = 20) -> None:
        super().__init__(layers)
        self.logarithms = by_layer(self.VALUES, layers)  # at 3 ADC bits
        self.slopes = by_layer(dict.fromkeys(self.VALUES, 1.0), layers)  # for each doubling

    def layer(self, p: Problem, s: State, index: int) -> State:
        return iteration(p.y, s, self.step(p, index), p.ops)

    def step(self, p: Problem, index: int) -> Step:
        """A layer's penalties and projections. Change one by `._replace`."""
        octaves = math.log2(math.log2(p.levels.shape[-1]) / 3)
        v = {
            name: (logs[index] + octaves * self.slopes[name][index]).to(p.input_power).exp()
            for name, logs in self.logarithms.items()
        }
        adc = bussgang(p.levels, p.thresholds, p.input_power.mean(-1))
        floor = (
            p.channel.noise_power
            + v["distortion_share"] * (adc.gain * adc.distortion_power)[..., None, :]
        )
        temperature = v["temperature"] * floor.new_tensor([c.spacing for c in p.constellation.each])
        return Step(
            rho_1=v["rho_cells"],
            rho_3=v["rho_model"] * (index > 0),
            project_symbols=OntoSymbols(p, temperature, v["symbol_gain"]),
            project_cells=OntoCells(p, v["clip_width"] * floor.sqrt()),
            update_x=lmmse.solver(p, v["rho_symbols"] * floor),
            dual_steps=[v[f"dual_step_{i}"] for i in (1, 2, 3)],
        )

    def layer_values(self) -> dict[str, Tensor]:
        return {name: logs.detach().exp() for name, logs in self.logarithms.items()}
