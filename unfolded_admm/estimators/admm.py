"""The ADMM of Demir and Björnson, and its plain unfolding. The letters are the paper's.

Ö. T. Demir and E. Björnson, "Joint Impact of ADC and Fronthaul Quantization in Cell-Free Massive
MIMO-OFDM Uplink".
"""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_admm.estimators.blocks import cells, linear, symbols
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.learning.values import Start, by_layer
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_number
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


class XUpdate(NamedTuple):
    """x = (unit I + AᴴA)⁻¹ (unit b + Aᴴ (z - p)). The paper's unit of power is the noise."""

    channel: linear.Channel
    gain: Tensor
    lean: Tensor

    @classmethod
    def of(cls, channel: linear.Channel, unit: Tensor) -> "XUpdate":
        noise = unit + channel.mismatch
        gain = linear.wiener_filter(channel.response, channel.on_data(noise))
        return cls(channel, gain, channel.mismatch / noise)

    def __call__(self, b: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """x, and A x + p. With an imperfect channel, the latter leans back towards z."""
        c = self.channel
        r = ofdm.to_frequency(z) - c.pilots
        x = b + linear.times(self.gain, c.on_data(r) - linear.times(c.response, b))
        residual = c.with_data(r, c.on_data(r) - linear.times(c.response, x))
        return x, z - ofdm.to_time((1 - self.lean) * residual)


class Step(NamedTuple):
    """What an iteration is free to choose. The paper has one ρ, hard projections and steps of 1."""

    rho_1: Value  # the penalty on t = z
    rho_3: Value  # the penalty on z = A x + p
    project_symbols: Callable[[Tensor], Tensor]
    project_cells: Callable[[Tensor], Tensor]
    update_x: XUpdate
    dual_steps: Sequence[Value] = (1.0, 1.0, 1.0)


class State(NamedTuple):
    symbols: Tensor  # x
    signal: Tensor  # A x + p
    t: Tensor
    u1: Tensor
    u2: Tensor
    u3: Tensor
    step: Step | None = None  # where it is the same in all iterations


def iteration(y: Tensor, s: State, step: Step) -> State:
    """One ADMM iteration, in the paper's order."""
    rho_1, rho_3, (eta_1, eta_2, eta_3) = step.rho_1, step.rho_3, step.dual_steps
    z = (y + rho_1 * (s.t + s.u1) + rho_3 * (s.signal - s.u3)) * (1 / (1 + rho_1 + rho_3))
    b = step.project_symbols(s.symbols - s.u2)
    t = step.project_cells(z - s.u1)
    x, signal = step.update_x(b + s.u2, z + s.u3)
    u1 = s.u1 + eta_1 * (t - z)
    u2 = s.u2 + eta_2 * (b - x)
    u3 = s.u3 + eta_3 * (z - signal)
    return State(x, signal, t, u1, u2, u3, s.step)


def first_state(p: Problem) -> State:
    """x = 0, t = y, and all duals 0."""
    zero = torch.zeros_like(p.cells.low)
    x = zero.new_zeros(*zero.shape[:-2], *p.channel.response.shape[-3::2])
    return State(x, zero + ofdm.to_time(p.channel.pilots), zero + p.y, zero, x, zero)


class ClassicalADMM(Unrolled, name="classical"):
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

    def start(self, p: Problem) -> State:
        bits = round(math.log2(p.levels.shape[-1]))
        rho, of_noise, of_input = self.tuning[min(bits, len(self.tuning)) - 1]
        unit = of_noise * p.channel.noise_power + of_input * p.input_power.mean(-1, keepdim=True)
        step = Step(
            rho_1=rho,
            rho_3=rho,
            project_symbols=lambda values: symbols.nearest(values, p.constellation),
            project_cells=lambda values: cells.clip(values, p.cells),
            update_x=XUpdate.of(p.channel, unit),
        )
        return first_state(p)._replace(step=step)

    def layer(self, p: Problem, s: State, index: int) -> State:
        assert s.step is not None
        return iteration(p.y, s, s.step)


class TunedADMM(ClassicalADMM, name="classical_tuned"):
    """The paper's algorithm with ρ and the units searched for each ADC resolution."""

    def __init__(self, layers: int = 20) -> None:
        super().__init__(layers, _TUNED)


class PlainUnfolding(Unrolled, name="unfolded_plain"):
    """The paper's iteration with soft projections, and the values of `VALUES` for each layer."""

    # `floor` below is the noise power plus 0.3 of the ADC's distortion.
    VALUES: ClassVar[dict[str, Start]] = {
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

    def __init__(self, layers: int = 20) -> None:
        super().__init__(layers)
        self.logarithms: nn.ParameterDict = by_layer(self.VALUES, layers)

    def start(self, p: Problem) -> State:
        return first_state(p)

    def layer(self, p: Problem, s: State, index: int) -> State:
        return iteration(p.y, s, self.step(p, index))

    def step(self, p: Problem, index: int) -> Step:
        v = {name: logs[index].to(p.scale).exp() for name, logs in self.logarithms.items()}
        adc = bussgang(p.levels, p.thresholds, p.input_power.mean(-1))
        floor = p.channel.noise_power + 0.3 * (adc.gain * adc.distortion_power)[..., None]
        temperature = v["temperature"] * p.constellation.spacing

        def project_symbols(values: Tensor) -> Tensor:
            seen = Message(values, temperature)
            return v["symbol_gain"] * symbols.posterior(seen, p.constellation).mean

        return Step(
            rho_1=v["rho_cells"],
            rho_3=v["rho_model"] * (index > 0),
            project_symbols=project_symbols,
            project_cells=lambda z: cells.soft_clip(z, p.cells, v["clip_width"] * floor.sqrt()),
            update_x=XUpdate.of(p.channel, v["rho_symbols"] * floor),
            dual_steps=[v[f"dual_step_{i}"] for i in (1, 2, 3)],
        )

    def layer_values(self) -> dict[str, Tensor]:
        return {name: logs.detach().exp() for name, logs in self.logarithms.items()}
