"""The NMSE study: every estimator, ADC resolution and fronthaul on the same drops."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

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
from unfolded_admm.simulation.uplink import Drops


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
        if unknown := [name for name in points.as_list(baselines) if name not in estimators]:
            raise ValueError(f"study.baselines names {unknown[0]!r}. Add it to study.estimators.")
        self.baselines = [name for name in points.as_list(baselines) if name in self.estimators]
        self.plots = [
            Plot.from_config(name, keys, list(vary or {}), self.baselines)
            for name, keys in (figures or {}).items()
            if keys is not None
        ]

    def measure(self, block: Block) -> Measurements:
        measured: list[tuple[int, Point, np.ndarray, float]] = []
        weight, energy, controls = [], [], []
        for index, case in enumerate(self.cases):
            drops = block.draw(case.simulator)
            weight.append(drops.weight.numpy())
            energy.append(_energy(drops.signal))
            controls.append(geometry_controls(case.simulator, weight[-1], block.spare_rng(2)))
            measured.extend((index, *point) for point in self._measure_case(case, drops, block))
        case_index, labels, error, rate = zip(*measured, strict=True)
        return {
            "points": np.array(json.dumps(labels).encode()),
            "case": np.array(case_index),  # [points], a row of weight and energy
            "error": np.stack(error),  # [points, drops]
            "rate": np.array(rate),  # [points], NaN where no packet was made
            "weight": np.stack(weight),  # [cases, drops]
            "energy": np.stack(energy),
            "controls": np.stack(controls),  # [cases, 2, drops]
        }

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

    def _measure_case(
        self, case: Case, drops: Drops, block: Block
    ) -> Iterator[tuple[Point, np.ndarray, float]]:
        """Each point with its squared error in each drop, and its measured bits per sample."""

        def error(signal: Tensor, name: str) -> np.ndarray:
            if not isinstance(signal, Tensor) or signal.shape != drops.signal.shape:
                raise ValueError(
                    f"{name} gave {getattr(signal, 'shape', type(signal).__name__)}. It must give "
                    f"a signal [drops, aps, symbols, D, N] = {tuple(drops.signal.shape)}."
                )
            return _energy(signal - drops.signal)

        bound = bounds.bound_error(drops, block.spare_rng(1)) if self.bound else None
        for bits in self.adc_bits:
            observation = drops.observe(bits)
            for name, estimator in self.estimators.items():
                point = Point(name, drops.scenario.constellation, bits, case=case.label)
                estimate = estimator(observation)
                if not hasattr(estimate, "signal"):
                    raise ValueError(f"The estimator {name} must return Estimate(signal).")
                yield point, error(estimate.signal, name), np.nan
                for label, rate, codec, where in self.fronthauls:
                    coded = point._replace(fronthaul=label, fronthaul_bits=rate)
                    if coded.matches(where):
                        sent = error(codec(estimate, observation), label)
                        yield coded, sent, self._measured_rate(codec, estimate, observation)
                if hasattr(estimator, "trace") and self.trace is not None:
                    signals = estimator.trace(observation) if point.matches(self.trace) else ()
                    for layer, signal in enumerate(signals, 1):
                        yield point._replace(layer=layer), error(signal, name), np.nan
            if bound:
                yield point._replace(estimator=bound[0]), bound[1], np.nan

    def _measured_rate(self, codec: Any, estimate: Estimate, observation: Observation) -> float:
        """The mean length of real packets, in bits per real dimension, headers included."""
        if not self.packets or not hasattr(codec, "encode"):
            return np.nan
        firsts = [(drop, 0, 0) for drop in range(min(self.packets, len(estimate.signal)))]
        sizes = [len(codec.encode(_select(estimate, i), observation[i])) for i in firsts]
        return 8 * float(np.mean(sizes)) / (2 * estimate.signal.shape[-2:].numel())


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
