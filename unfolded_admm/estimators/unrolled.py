"""The loop around the layer: units, chunks and compilation."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from unfolded_admm.estimators import compiling
from unfolded_admm.estimators.batching import Batch
from unfolded_admm.estimators.layer import Coefficients, Rule, State, layer
from unfolded_admm.estimators.problem import Problem, from_planar, make_channel, make_problem
from unfolded_admm.estimators.units import UnitLink, in_adc_units
from unfolded_admm.phy.constellations import Constellation, constellation_named
from unfolded_admm.phy.observation import Estimate, Evidence, Observation

# Real numbers that a chunk's layer works on: few enough to stay in a processor's cache.
_CHUNK_VALUES = 1 << 21


class Unrolled(nn.Module):
    """Runs `layer` a fixed number of times. A subclass gives the rule and the coefficients."""

    compiled: bool = False
    _trusts_channel = False

    def forward(self, observation: Observation) -> Estimate:
        batch = Batch(observation)
        parts = [
            (s.output * scale, s.x, s.r * scale, s.signal_target.variance * scale[:, 0] ** 2)
            for scale, (s,) in self._run(observation, batch, every_layer=False)
        ]
        signal, x, r, variance = (batch.join(list(part)) for part in zip(*parts, strict=True))
        evidence = Evidence(from_planar(r), variance[..., 0, 0])
        return Estimate(from_planar(signal), from_planar(x), evidence)

    def trace(self, observation: Observation) -> Tensor:
        """The signal after each layer, complex [layers, ..., D, N]."""
        batch = Batch(observation)
        parts = [
            torch.stack([s.output for s in states], 1) * scale[:, None]
            for scale, states in self._run(observation, batch, every_layer=True)
        ]
        return from_planar(batch.join(parts)).movedim(-3, 0)

    def _rule(self, constellation: Constellation) -> Rule:
        raise NotImplementedError

    def _schedule(self, problem: Problem) -> Sequence[Any]:
        """One entry a layer, for `_coefficients`."""
        raise NotImplementedError

    def _coefficients(self, problem: Problem, s: State, entry: Any) -> Coefficients:
        raise NotImplementedError

    def _unit(self, link: UnitLink) -> Tensor | None:
        """The variance of the signal target, [B], if it is the same in all layers."""
        return None

    def _run(
        self, observation: Observation, batch: Batch, every_layer: bool
    ) -> Iterator[tuple[Tensor, list[State]]]:
        """For each chunk, its scale [B, 1, 1, 1] and its last state, or all its states."""
        constellation = constellation_named(observation.constellation)
        rule = self._rule(constellation)
        tune = self.compiled and compiling.compiler_works()
        step = compiling.tuned(_iterate) if tune else _iterate
        with compiling.compiler_settings() if tune else nullcontext():
            for link, pieces in batch.chunks(_chunk_size(observation)):
                unit = in_adc_units(link, self._trusts_channel)
                shared = make_channel(unit, constellation.bits, self._unit(unit)), unit.scale
                for cells in pieces:
                    count = len(cells)
                    # The compiler treats a batch of one apart, and would compile again for it.
                    cells = cells.expand(2, -1, -1, -1) if tune and count == 1 else cells
                    channel, scale = _repeated(shared, len(cells) // len(unit.scale))
                    problem = make_problem(channel, observation.data_subcarriers, cells)
                    states = [rule.start(problem)]
                    if tune:
                        compiling.free_batch_axis(problem._replace(bins=None), states)
                    for entry in self._schedule(problem):
                        s = step(self, problem, states[-1], entry, rule)
                        states = [*states, s] if every_layer else [s, s]
                    result = scale[:, None, None, None], states[1:]
                    yield result if count == len(cells) else _first(result)


def _iterate(model: Unrolled, problem: Problem, s: State, entry: Any, rule: Rule) -> State:
    return layer(problem, s, model._coefficients(problem, s, entry), rule)


def _repeated(tensors: Any, times: int) -> Any:
    if times == 1:
        return tensors
    return tree_map_only(Tensor, lambda tensor: tensor.repeat_interleave(times, 0), tensors)


def _first(tensors: Any) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor[:1], tensors)


def _chunk_size(observation: Observation) -> int:
    antennas, users = observation.antennas, observation.users
    in_time = 16 * antennas * observation.dft_size
    on_each_bin = antennas * users * (min(antennas, users) + 4)
    return max(1, _CHUNK_VALUES // (in_time + on_each_bin * len(observation.data_subcarriers)))
