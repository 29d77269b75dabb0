"""The NMSE study: every estimator, ADC resolution and fronthaul on the same drops."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfolded_admm import metrics
from unfolded_admm.evaluation import bounds, points
from unfolded_admm.evaluation.controls import geometry_controls
from unfolded_admm.evaluation.plots import Plot
from unfolded_admm.evaluation.points import Case, Point
from unfolded_admm.evaluation.study import Block, Measurements, Report, Setting
from unfolded_admm.evaluation.summary import summarise
from unfolded_admm.evaluation.tally import tally_blocks
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.observation import Estimate, Evidence, Observation
from unfolded_admm.phy.slot import SlotEstimate
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.slots import SlotDrops
from unfolded_admm.simulation.uplink import Drops

TRUE_CHANNEL = "true_channel"  # the name of an estimator's points where it is told a slot's channel


class Measured(NamedTuple):
    point: Point
    error: np.ndarray  # squared, in each drop
    rate: float = np.nan  # measured bits per sample, if packets were made
    bit_error_rate: np.ndarray | None = None  # in each drop, on slots


class NmseSweep:
    """`docs/evaluation.md` describes each argument, as a key under `study`."""

    def __init__(
        self,
        setting: Setting,
        estimators: Mapping[str, Any],
        adc_bits: Sequence[int] | None = None,
        constellations: Sequence[str] | None = None,
        vary: Mapping[str, Any] | None = None,
        cases: Mapping[str, Any] | None = None,
        fronthauls: Mapping[str, Any] | None = None,
        packets: int = 0,
        baselines: Sequence[str] = (),
        bound: bool = False,
        trace: Mapping[str, Any] | None = None,
        figures: Mapping[str, Any] | None = None,
        true_channel: str | None = None,
    ) -> None:
        for key, value in {
            "estimators": estimators,
            "vary": vary,
            "cases": cases,
            "fronthauls": fronthauls,
            "figures": figures,
        }.items():
            if not isinstance(value, Mapping | None):
                raise ValueError(f"study.{key} is {value!r}. Use a mapping, {{name: value}}.")
        scenario = setting.simulator.scenario
        self.adc_bits = points.swept_values("study.adc_bits", adc_bits, "adc_bits", scenario)
        names = points.swept_values(
            "study.constellations", constellations, "constellation", scenario
        )
        self.cases = points.build_cases(setting.simulator, names, vary, cases)
        chosen = {} if setting.codec is None else {_label(setting.codec): setting.codec}
        built = [*points.build_fronthauls(fronthauls or {}), *points.build_fronthauls(chosen)]
        self.fronthauls = list({(link.label, link.bits): link for link in built}.values())
        check_count("study.packets", packets, least=0)
        self.packets = packets
        self.bound = bound
        self.trace = None if trace is None else points.checked_filter("study.trace", trace)
        self.estimators = {
            str(name): setting.estimator(str(name), source)
            for name, source in (estimators or {}).items()
            if source is not None
        }
        if not self.estimators or not self.cases or set(self.estimators) & set(bounds.NAMES):
            raise ValueError("The study needs a case, and estimators not named as a bound is.")
        slots = [isinstance(case.simulator.scenario, SlotScenario) for case in self.cases]
        if any(slots) and (bound or self.fronthauls):
            raise ValueError("Slots have no bound and no fronthaul. Leave those out of the study.")
        self.true_channel = true_channel is not None
        if true_channel is not None:
            if not all(slots) or true_channel not in self.estimators:
                raise ValueError(
                    f"study.true_channel is {true_channel!r}. On slots, name one of "
                    "study.estimators, or set it to null."
                )
            self.estimators[TRUE_CHANNEL] = self.estimators[true_channel]
        named = {*estimators, TRUE_CHANNEL}
        if unknown := [name for name in points.as_list(baselines) if name not in named]:
            raise ValueError(f"study.baselines names {unknown[0]!r}. Add it to study.estimators.")
        self.baselines = [name for name in points.as_list(baselines) if name in self.estimators]
        self.plots = [
            Plot.from_config(name, keys, list(vary or {}), self.baselines)
            for name, keys in (figures or {}).items()
            if keys is not None
        ]

    def measure(self, block: Block) -> Measurements:
        measured: list[tuple[int, Measured]] = []
        weight, energy, controls = [], [], []
        for index, case in enumerate(self.cases):
            part = block._replace(drops=math.ceil(round(case.share * block.drops, 6)))
            drops: Drops | SlotDrops
            if isinstance(case.simulator.scenario, SlotScenario):
                drops = part.draw_slots(case.simulator)
                measured.extend((index, point) for point in self._measure_slots(case, drops))
            else:
                drops = part.draw(case.simulator)
                measured.extend((index, point) for point in self._measure_case(case, drops, block))
            weight.append(drops.weight.numpy())
            energy.append(_energy(drops.signal))
            controls.append(geometry_controls(case.simulator, weight[-1], block.spare_rng(2)))

        stacked = partial(_stacked, drops=block.drops)
        labels, error, rate, ber = zip(*(point for _, point in measured), strict=True)
        return {
            "points": np.array(json.dumps(labels).encode()),
            "case": np.array([index for index, _ in measured]),  # [points], a row of weight
            "error": stacked(error),  # [points, drops]
            "rate": np.array(rate),  # [points], NaN where no packet was made
            "drops": np.array([len(row) for row in weight]),  # [cases], how many each has
            "weight": stacked(weight),  # [cases, drops]
            "energy": stacked(energy),
            "controls": stacked(controls),  # [cases, 2, drops]
        } | ({} if all(row is None for row in ber) else {"bit_error_rate": stacked(ber)})

    def report(self, blocks: Iterable[Measurements]) -> Report:
        tallies = tally_blocks(blocks, self.cases, self.baselines)
        figures = {name: f for plot in self.plots for name, f in plot.draw(tallies).items()}
        layers = [tally.row() for tally in tallies if tally.point.layer]
        return Report(
            [tally.row() for tally in tallies if not tally.point.layer],
            figures,
            summarise(tallies, self.baselines),
            {"layers": layers} if layers else {},
        )

    def _measure_case(self, case: Case, drops: Drops, block: Block) -> Iterator[Measured]:
        def error(signal: Tensor, name: str) -> np.ndarray:
            if not isinstance(signal, Tensor) or signal.shape != drops.signal.shape:
                raise ValueError(
                    f"{name} gave {getattr(signal, 'shape', type(signal).__name__)}. It must give "
                    f"a signal [drops, aps, symbols, D, N] = {tuple(drops.signal.shape)}."
                )
            return _energy(signal - drops.signal)

        bound = bounds.bound_error(drops, block.spare_rng(1)) if self.bound else None
        for bits in case.adc_bits or self.adc_bits:
            observation = drops.observe(bits)
            for name, estimator in self.estimators.items():
                point = Point(name, drops.scenario.constellation, bits, case=case.label)
                estimate = estimator(observation)
                if not hasattr(estimate, "signal"):
                    raise ValueError(f"The estimator {name} must return Estimate(signal).")
                yield Measured(point, error(estimate.signal, name))
                for label, rate, codec, where in self.fronthauls:
                    coded = point._replace(fronthaul=label, fronthaul_bits=rate)
                    if coded.matches(where):
                        sent = error(codec(estimate, observation), label)
                        yield Measured(
                            coded, sent, self._measured_rate(codec, estimate, observation)
                        )
                for layer, signal in self._layers(point, estimator, observation):
                    yield Measured(layer, error(signal, name))
            if bound:
                yield Measured(point._replace(estimator=bound[0]), bound[1])

    def _measure_slots(self, case: Case, drops: SlotDrops) -> Iterator[Measured]:
        truth = drops.signal
        for bits in case.adc_bits or self.adc_bits:
            untold = drops.observe(bits)
            for name, estimator in self.estimators.items():
                point = Point(name, drops.scenario.constellation, bits, case=case.label)
                told = self.true_channel and name == TRUE_CHANNEL
                slot = drops.observe(bits, true_channel=True) if told else untold
                estimate = estimator(slot)
                if not isinstance(estimate, SlotEstimate):
                    raise ValueError(f"On a slot, the estimator {name} must return a SlotEstimate.")
                llr = drops.on_data(estimate.llr)
                wrong = metrics.bit_errors(llr, drops.bits).numpy() / llr[0].numel()
                yield Measured(
                    point, _energy(drops.on_data(estimate.signal) - truth), np.nan, wrong
                )
                for layer, signal in self._layers(point, estimator, slot):
                    yield Measured(layer, _energy(drops.on_data(signal) - truth))

    def _layers(self, point: Point, estimator: Any, given: Any) -> Iterator[tuple[Point, Tensor]]:
        if hasattr(estimator, "trace") and self.trace is not None and point.matches(self.trace):
            for layer, signal in enumerate(estimator.trace(given), 1):
                yield point._replace(layer=layer), signal

    def _measured_rate(self, codec: Any, estimate: Estimate, observation: Observation) -> float:
        """The mean length of real packets, in bits per real dimension, headers included."""
        if not self.packets or not hasattr(codec, "encode"):
            return np.nan
        firsts = [(drop, 0, 0) for drop in range(min(self.packets, len(estimate.signal)))]
        sizes = [len(codec.encode(_select(estimate, i), observation[i])) for i in firsts]
        return 8 * float(np.mean(sizes)) / (2 * estimate.signal.shape[-2:].numel())


def _stacked(rows: Iterable[np.ndarray | None], drops: int) -> np.ndarray:
    """Each row is filled up with NaN to `drops` values."""
    arrays = (np.empty(0) if row is None else row for row in rows)
    missing = ((a, np.full((*a.shape[:-1], drops - a.shape[-1]), np.nan)) for a in arrays)
    return np.stack([np.concatenate(pair, -1) for pair in missing])


def _label(codec: Any) -> str:
    return getattr(codec, "name", type(codec).__name__)


def _energy(values: Tensor) -> np.ndarray:
    return metrics.energy(values).numpy()


def _select(estimate: Estimate, index: tuple[int, ...]) -> Estimate:
    symbols, evidence = estimate.symbols, estimate.evidence
    return Estimate(
        estimate.signal[index],
        None if symbols is None else symbols[index],
        None if evidence is None else Evidence(evidence.signal[index], evidence.variance[index]),
    )
