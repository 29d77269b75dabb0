"""The sweep: the NMSE or the error rates of every estimator, ADC and codec, on the same drops."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_admm import metrics
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.evaluation import bounds, points
from unfolded_admm.evaluation.chains import (
    DETECTORS,
    EVIDENCE,
    TRUE_CHANNEL,
    UNQUANTISED,
    Chains,
    Code,
    Measured,
    ObservationErrors,
    SlotErrors,
    ldpc_for,
)
from unfolded_admm.evaluation.controls import geometry_controls
from unfolded_admm.evaluation.plots import Plot
from unfolded_admm.evaluation.points import Case, Chain, Point
from unfolded_admm.evaluation.study import Block, Measurements, Report, Setting
from unfolded_admm.evaluation.summary import summarise
from unfolded_admm.evaluation.tally import tally_blocks
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.observation import Estimate, Evidence, Observation
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.slots import SlotDrops
from unfolded_admm.simulation.uplink import Drops


class NmseSweep:
    """The study of most experiments. Each argument is a key under `study`.

    A filter maps `estimator`, `constellation`, `adc_bits`, `fronthaul`, `fronthaul_bits` or `case`
    to a value or a list of values. A list of filters matches if any does.

    Args:
        estimators: label to a name that `load` takes, a model file's path, or a `_target_`.
        adc_bits: a list to sweep; the scenario's value by default.
        constellations: likewise.
        vary: one scenario field and its values, as in `{users: [2, 4, 8]}`.
        cases: in place of `vary`, name to changed scenario fields, with an optional `channel`,
            `label`, whole `scenario`, list of `adc_bits`, and `share` of the drops.
        fronthauls: label to `{codec, bits: [...], where: filter}` and the codec's options. `codec`
            is the label by default. Unlimited fronthaul is always measured.
        packets: real packets to encode for each block and point, for `bits_per_sample`.
        baselines: the estimators to give paired gains over.
        bound: add the bound, on observations.
        trace: a filter for the points to measure after each layer; `{}` for all.
        figures: file name to `{x, y, where, above, separate}`. `x` is `adc_bits`, `layer`,
            `bits_per_sample`, `fronthaul_bits`, `aps`, `case`, `drop` or the varied field. `y` may
            be `ber`, `bler`, or a ratio's column such as `over_true_channel`. `above` plots the
            difference from a baseline, and `separate` writes one file a constellation.
        true_channel: on slots, an estimator to measure again with perfect CSI, which includes the
            interferers' channels.
        detectors: of `lmmse` and `ep`. They count a central unit's errors, in place of the NMSE.
        aps: sizes of the network. A smaller one is the first access points of the largest.
        over: chains to give ratios of errors over, each `[estimator, fronthaul, bits]` or
            `[estimator]`, with a detector after it or not.
        calibration_drops: validation drops on which each chain of observations is calibrated.
        code_rate: on slots, send a 5G LDPC code and count block errors. It needs Sionna.
        with_decoder: estimators to measure again with the decoder between their layers.
        with_prior: those to call four times, each with the decoder's last `prior`.
    """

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
        detectors: Sequence[str] = (),
        aps: Sequence[int] | None = None,
        over: Sequence[Sequence[Any]] = (),
        calibration_drops: int = 48,
        code_rate: float | None = None,
        with_decoder: Sequence[str] = (),
        with_prior: Sequence[str] = (),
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
        self.aps = aps and points.swept_values("study.aps", aps, "aps", scenario)
        largest = replace(scenario, aps=max(points.swept_values("study.aps", aps, "aps", scenario)))
        self.simulator = replace(setting.simulator, scenario=largest)
        self.cases = [
            case._replace(adc_bits=case.adc_bits or self.adc_bits)
            for case in points.build_cases(self.simulator, names, vary, cases)
        ]
        listed = setting.codec is None or any(
            setting.codec is c for c in (fronthauls or {}).values()
        )
        chosen = {} if listed else {_label(setting.codec): setting.codec}
        built = [*points.build_fronthauls(fronthauls or {}), *points.build_fronthauls(chosen)]
        self.fronthauls = list({(link.label, link.bits): link for link in built}.values())
        check_count("study.packets", packets, least=0)
        self.packets, self.compiled = packets, setting.compiled
        self.bound = bound
        self.trace = None if trace is None else points.checked_filter("study.trace", trace)
        self.estimators = {
            str(name): setting.estimator(str(name), source)
            for name, source in (estimators or {}).items()
            if source is not None
        }
        if not self.estimators:
            raise ValueError("study.estimators is empty. The study needs a case, and an estimator.")
        if not self.cases or set(self.estimators) & set(bounds.NAMES):
            raise ValueError("The study needs a case, and estimators not named as a bound is.")
        slots = [isinstance(case.simulator.scenario, SlotScenario) for case in self.cases]
        if any(slots) and bound:
            raise ValueError("Slots have no bound. Set study.bound=false.")
        self.detectors = points.as_list(
            detectors or ["ep"] * (any(slots) and bool(self.fronthauls))
        )
        if unknown := [name for name in self.detectors if name not in DETECTORS]:
            raise ValueError(
                f"study.detectors has {unknown[0]!r}. Choose from {', '.join(DETECTORS)}."
            )
        if self.detectors and (UNQUANTISED in self.estimators or EVIDENCE in (fronthauls or {})):
            raise ValueError(f"The names {EVIDENCE} and {UNQUANTISED} are taken. Choose another.")
        if not self.detectors and aps is not None:
            raise ValueError("study.aps needs a central unit. Set study.detectors=[ep].")
        if self.detectors and (bound or trace is not None):
            raise ValueError(
                "study.detectors measures no NMSE. Leave out study.bound and study.trace."
            )
        check_count("study.calibration_drops", calibration_drops)
        self.calibration_drops = calibration_drops
        self._calibrated: dict[tuple[int, int], ObservationErrors] = {}
        self.code = self._checked_code(
            Code(code_rate, points.as_list(with_decoder), points.as_list(with_prior))
        )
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
        self.over = self._checked_chains("study.over", over)
        self.plots = [
            Plot.from_config(name, keys, list(vary or {}), self.baselines, self.over)
            for name, keys in (figures or {}).items()
            if keys is not None
        ]

    def measure(self, block: Block) -> Measurements:
        measured: list[tuple[int, Measured]] = []
        weight, energy, controls = [], [], []
        for index, case in enumerate(self.cases):
            part = block._replace(drops=math.ceil(round(case.share * block.drops, 6)))
            drops: Drops | SlotDrops
            aps = self.aps or [case.simulator.scenario.aps]
            chains = Chains(self.estimators, self.fronthauls, self.detectors, aps, self.compiled)
            if isinstance(case.simulator.scenario, SlotScenario):
                slots = SlotErrors(chains, case, part, self.code)
                drops, found = slots.drops, self._measure_slots(slots)
            elif self.detectors:
                if (key := (index, block.seed)) not in self._calibrated:
                    self._calibrated[key] = ObservationErrors(
                        chains, case, block.seed, self.calibration_drops
                    )
                drops = part.draw(case.simulator)
                found = self._calibrated[key].measure(drops)
            else:
                drops = part.draw(case.simulator)
                found = self._measure_case(chains, case, drops, block)
            measured.extend((index, point) for point in found)
            weight.append(drops.weight.numpy())
            energy.append(_energy(drops.signal))
            controls.append(geometry_controls(case.simulator, weight[-1], block.spare_rng(2)))

        stacked = partial(_stacked, drops=block.drops)
        labels, error, rate, ber, bler, bits = zip(*(point for _, point in measured), strict=True)
        return {
            "points": np.array(json.dumps(labels).encode()),
            "case": np.array([index for index, _ in measured]),  # [points], a row of weight
            "error": stacked(error),  # [points, drops]
            "rate": np.array(rate),  # [points], NaN where no packet was made
            "drops": np.array([len(row) for row in weight]),  # [cases], how many each has
            "weight": stacked(weight),  # [cases, drops]
            "energy": stacked(energy),
            "controls": stacked(controls),  # [cases, 2, drops]
        } | (
            {"ber": stacked(ber), "bler": stacked(bler), "bits": np.array(bits)}
            if any(bits)
            else {}
        )

    def report(self, blocks: Iterable[Measurements]) -> Report:
        tallies = tally_blocks(blocks, self.cases, self.baselines, self.over)
        figures = {name: f for plot in self.plots for name, f in plot.draw(tallies).items()}
        layers = [tally.row() for tally in tallies if tally.point.layer]
        return Report(
            [tally.row() for tally in tallies if not tally.point.layer],
            figures,
            summarise(tallies, self.baselines, self.over),
            {"layers": layers} if layers else {},
            [reason for plot in self.plots if (reason := plot.refusal(tallies))],
        )

    def _measure_case(
        self, chains: Chains, case: Case, drops: Drops, block: Block
    ) -> Iterator[Measured]:
        def error(signal: Tensor, name: str) -> np.ndarray:
            if not isinstance(signal, Tensor) or signal.shape != drops.signal.shape:
                raise ValueError(
                    f"{name} gave {getattr(signal, 'shape', type(signal).__name__)}. It must give "
                    f"a signal [drops, aps, symbols, D, N] = {tuple(drops.signal.shape)}."
                )
            return _energy(signal - drops.signal)

        bound = bounds.bound_error(drops, block.spare_rng(1)) if self.bound else None
        for bits in case.adc_bits or ():
            observation = drops.observe(bits)
            for name, estimator in self.estimators.items():
                point = Point(name, drops.scenario.constellation, bits, case=case.label)
                estimate = estimator(observation)
                if not hasattr(estimate, "signal"):
                    raise ValueError(f"The estimator {name} must return Estimate(signal).")
                yield Measured(point, error(estimate.signal, name))
                for coded, codec in chains.codecs(point):
                    sent = error(codec(estimate, observation), coded.fronthaul)
                    yield Measured(coded, sent, self._measured_rate(codec, estimate, observation))
                for layer, signal in self._layers(point, estimator, observation):
                    yield Measured(layer, error(signal, name))
            if bound:
                yield Measured(point._replace(estimator=bound[0]), bound[1])

    def _measure_slots(self, slots: SlotErrors) -> Iterator[Measured]:
        for measured, estimator, slot in slots.measure():
            yield measured
            for layer, signal in self._layers(measured.point, estimator, slot):
                yield Measured(layer, _energy(slots.drops.on_data(signal) - slots.drops.signal))

    def _checked_chains(self, key: str, entries: Any) -> list[Chain]:
        coded = {("none", math.inf), *((link.label, link.bits) for link in self.fronthauls)}
        found = [Chain.of(entry) for entry in points.as_list(entries)]
        for entry, c in zip(points.as_list(entries), found, strict=True):
            known = c and c.estimator in self.estimators and c.detector in ("", *self.detectors)
            if not (c and known and (c.fronthaul, c.fronthaul_bits) in coded):
                raise ValueError(
                    f"{key} holds {entry!r}, which is no chain of this study. Give [estimator, "
                    f"fronthaul, bits] or [estimator], with a detector after it or not, "
                    f"or set {key}=[]."
                )
        return [chain for chain in found if chain]

    def _checked_code(self, code: Code) -> Code:
        for key, names in ("with_decoder", code.with_decoder), ("with_prior", code.with_prior):
            for name in names:
                needs = Unrolled if key == "with_decoder" else Callable
                if code.rate is None or not isinstance(self.estimators.get(name), needs):  # type: ignore[arg-type]
                    raise ValueError(
                        f"study.{key} names {name!r}. Set study.code_rate, and name one of "
                        "study.estimators. A decoder in the loop needs an estimator with layers."
                    )
        if code.rate is None:
            return code
        for case in self.cases:
            if not isinstance(case.simulator.scenario, SlotScenario):
                raise ValueError(
                    "study.code_rate needs slots. Choose scenario=paper_slot or nr_slot."
                )
            ldpc_for(case.simulator.scenario, code.rate)
        return code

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
