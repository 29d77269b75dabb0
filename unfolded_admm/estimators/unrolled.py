"""The loop around the layer: units, chunks and compilation."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from unfolded_admm.estimators import compiling
from unfolded_admm.estimators.batching import Batch
from unfolded_admm.estimators.conditions import shared_conditions
from unfolded_admm.estimators.layer import Coefficients, Rule, State, layer
from unfolded_admm.estimators.problem import (
    Problem,
    adc_tables,
    data_index,
    from_planar,
    look_up_cells,
    make_channel,
)
from unfolded_admm.estimators.rules import SoftRule
from unfolded_admm.estimators.units import in_adc_units
from unfolded_admm.phy.constellations import Constellation, constellation_named
from unfolded_admm.phy.observation import Estimate, Evidence, Observation

# Real numbers that a chunk's layer works on: few enough to stay in a processor's cache.
_CHUNK_VALUES = 3 << 20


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

    def _schedule(self, levels: Tensor) -> Sequence[Any]:
        """One entry a layer, for `_coefficients`, given the ADC levels."""
        raise NotImplementedError

    def _coefficients(self, problem: Problem, s: State, entry: Any) -> Coefficients:
        raise NotImplementedError

    def _unit_shares(self, levels: Tensor) -> Tensor | None:
        """See `make_channel`."""
        return None

    def _run(
        self, observation: Observation, batch: Batch, every_layer: bool
    ) -> Iterator[tuple[Tensor, list[State]]]:
        """For each chunk, its scale [B, 1, 1, 1] and its last state, or all its states."""
        rule = self._rule(constellation_named(observation.constellation))
        schedule = self._schedule(observation.adc_levels)
        tune = self.compiled and compiling.compiler_works()
        if tune and self._needs_gradient(observation):
            # A whole layer's gradient takes too long to compile, so only its costliest part is.
            rule = replace(rule, fuse_cells=True) if isinstance(rule, SoftRule) else rule
            tune = False
        iterate = compiling.tuned(_iterate) if tune else _iterate
        with compiling.compiler_settings() if tune else nullcontext():
            for problem, scale in self._problems(observation, batch, tune):
                s = rule.start(problem)
                states: list[State] = []
                if tune:
                    problem, s = compiling.with_free_batch((problem, s))
                for entry in schedule:
                    s = iterate(self, problem, s, entry, rule)
                    states = [*states, s] if every_layer else [s]
                yield scale[:, None, None, None], compiling.first(states, len(scale))

    def _needs_gradient(self, observation: Observation) -> bool:
        tensors = *self.parameters(), *vars(observation).values()
        return torch.is_grad_enabled() and any(getattr(t, "requires_grad", False) for t in tensors)

    def _problems(
        self, observation: Observation, batch: Batch, tune: bool
    ) -> Iterator[tuple[Problem, Tensor]]:
        """Each link is factorised once, for all the OFDM symbols that share it."""
        shares = self._unit_shares(observation.adc_levels)
        constants, index = shared_conditions(observation), data_index(observation)
        call = compiling.call_tuned if tune else _call
        for link, pieces in batch.chunks(_chunk_size(observation)):
            unit = in_adc_units(link, self._trusts_channel)
            edges, levels = adc_tables(unit)
            adc = edges, None if shares is None else levels
            shared = call(make_channel, (unit,), constants, shares), unit.scale, adc
            for cells in pieces:
                channel, scale, adc = _repeated(shared, len(cells) // len(unit.scale))
                cell_values = call(look_up_cells, (cells, channel.pilots, *adc))
                yield Problem(channel, index, *cell_values), scale


def _call(function: Callable[..., Any], batched: tuple[Any, ...], *others: Any) -> Any:
    return function(*batched, *others)


def _iterate(model: Unrolled, problem: Problem, s: State, entry: Any, rule: Rule) -> State:
    return layer(problem, s, model._coefficients(problem, s, entry), rule)


def _repeated(tensors: Any, times: int) -> Any:
    if times == 1:
        return tensors
    return tree_map_only(Tensor, lambda tensor: tensor.repeat_interleave(times, 0), tensors)


def _chunk_size(observation: Observation) -> int:
    antennas, users = observation.antennas, observation.users
    in_time = 16 * antennas * observation.dft_size
    on_each_bin = antennas * users * (min(antennas, users) + 4)
    return max(1, _CHUNK_VALUES // (in_time + on_each_bin * len(observation.data_subcarriers)))
