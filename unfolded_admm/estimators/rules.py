"""The two ways to project: hard, as in the paper, and soft."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_admm.estimators import projections
from unfolded_admm.estimators.compiling import fused, stored
from unfolded_admm.estimators.layer import Coefficients, Message, State, Value
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.phy.constellations import Constellation

_UNKNOWN = 1e8  # the variance of a message that says nothing


@dataclass(frozen=True)
class HardRule:
    """The paper's projections, with fixed penalties. Its memory is (t + u1, u1)."""

    constellation: Constellation

    def start(self, problem: Problem) -> State:
        assert problem.y is not None
        unit = problem.channel.unit
        s = _zeros(problem, (problem.y.clone(), torch.zeros_like(problem.y)))
        return s._replace(
            signal_target=Message(s.signal_target.mean, unit.clone()),
            symbol_query=Message(s.symbol_query.mean, torch.ones_like(unit)),
            symbol_target=Message(s.symbol_target.mean, torch.ones_like(unit)),
        )

    def reflect_signal(
        self, problem: Problem, s: State, c: Coefficients
    ) -> tuple[Message, tuple[Tensor, ...]]:
        assert problem.y is not None
        (t_plus_u1, u1), query, rho = s.memory, s.signal_query.mean, c.rho_signal
        z = (problem.y + rho * (t_plus_u1 + query)) * (1 / (1 + 2 * rho))
        t = (z - u1).clamp(problem.low, problem.high)
        u1 = u1 + t - z
        return Message(2 * z - query, s.signal_target.variance), (t + u1, u1)

    def reflect_symbols(self, s: State, c: Coefficients) -> Message:
        b = projections.nearest_symbol(s.symbol_query.mean, self.constellation)
        return Message(2 * b - s.symbol_query.mean, s.symbol_target.variance)

    def limit(self, residual: Tensor, variance: Tensor) -> Tensor:
        return residual

    def dual_weight(self, slope: Tensor) -> Value:
        return 1.0


@dataclass(frozen=True)
class SoftRule:
    """Projections that are posterior means, with penalties that follow from their slopes.

    A projection of slope α reflects to projection + α / (1 - α) (projection - query); the paper's
    reflection is α = 1/2. The memory is the last surprise: how much further the cells moved the
    query than its variance foretold.
    """

    constellation: Constellation
    noisy_cell: bool = True
    fuse_cells: bool = False  # compile the cell projection, where the layer as a whole is not

    def start(self, problem: Problem) -> State:
        return _zeros(problem, (torch.ones_like(problem.channel.noise_power),))

    def reflect_signal(
        self, problem: Problem, s: State, c: Coefficients
    ) -> tuple[Message, tuple[Tensor, ...]]:
        query, noise = s.signal_query.mean, problem.channel.noise_power
        variance = s.signal_query.variance * c.softness
        deviation = ((variance + noise) / 2).sqrt()
        unit = stored(1 / deviation)
        move, slope = self._project((problem.low - query) * unit, (problem.high - query) * unit)
        slope = slope.mean((1, 2), keepdim=True).clamp(0, 1 - 1e-4)
        surprise = (move * move).mean((1, 2), keepdim=True) / (1 - slope)
        # Without the surprise, one overconfident layer makes a drop of high SNR diverge.
        w = (noise + variance * slope) / (1 - slope) * surprise.clamp_min(1) / c.rho_signal
        gain = stored(c.cell_gain * deviation / (1 - slope))
        return Message(query + stored(move) * gain, w), (surprise,)

    def reflect_symbols(self, s: State, c: Coefficients) -> Message:
        query, temperature = s.symbol_query.mean, s.symbol_query.variance * c.temperature
        b, variance = projections.soft_symbol(query, temperature, self.constellation)
        # Between two points the slope passes 1, where the penalty would turn negative.
        lam = variance / (1 - variance / temperature).clamp_min(0.2)
        lam = torch.minimum(lam, 4 * temperature)
        overshoot = stored(c.symbol_gain * lam / temperature)
        return Message(b + overshoot[:, None] * (b - query), (lam + 1e-7) / c.rho_symbol)

    def limit(self, residual: Tensor, variance: Tensor) -> Tensor:
        """A residual far above the noise means wrong symbols, so the fit falls back on r there."""
        residual = stored(residual)
        most = (2 * residual.shape[2] + 6) * variance[:, None]
        energy = residual.square().sum(2, keepdim=True).sum(1, keepdim=True)
        return residual * stored(most / torch.maximum(energy, most))

    def dual_weight(self, slope: Tensor) -> Value:
        return slope / (1 - slope).clamp_min(1e-4)

    def _project(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        project = projections.truncated_gaussian if self.noisy_cell else projections.soft_clip
        if not self.fuse_cells:
            return project(low, high)
        move, slope = fused(project)(low.flatten().clone(), high.flatten().clone())
        return move.view_as(low), slope.view_as(low)


def _zeros(problem: Problem, memory: tuple[Tensor, ...]) -> State:
    """x = 0 and all duals 0."""
    y, power = problem.low, problem.channel.data_power
    batch, antennas, users, bins = problem.channel.solver.channel.real.shape
    return State(
        signal_query=Message(torch.zeros_like(y), power.clone()),
        signal_target=Message(torch.zeros_like(y), torch.full_like(power, _UNKNOWN)),
        symbol_query=Message(
            y.new_zeros(batch, 2, users, bins), y.new_full((batch, users, bins), _UNKNOWN)
        ),
        symbol_target=Message(y.new_zeros(batch, 2, users, bins), y.new_ones(batch, users, bins)),
        memory=memory,
        x=y.new_zeros(batch, 2, users, bins),
        r=y.new_zeros(batch, 2, antennas, bins),
        output=y.new_zeros(batch, 2, antennas, bins),
    )
