"""The bit error study: every chain on the same drops, under the same detectors."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unfolded_admm import detection, metrics
from unfolded_admm.detection import Calibration, Calibrator, Network, Statistics
from unfolded_admm.evaluation import bit_error_report, points
from unfolded_admm.evaluation.chains import UNQUANTISED, Chain, Chains
from unfolded_admm.evaluation.study import Block, Measurements, Report, Setting
from unfolded_admm.phy.checks import check_count
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Drops

DETECTORS = {"lmmse": detection.lmmse, "ep": detection.expectation_propagation}
_CALIBRATION_STREAM = 2  # no block's stream ends in this position


class BitErrors:
    """`docs/fronthaul.md` describes each argument, as a key under `study`."""

    def __init__(
        self,
        setting: Setting,
        estimators: Mapping[str, Any],
        fronthauls: Mapping[str, Any],
        x: str = "adc_bits",
        adc_bits: Sequence[int] | None = None,
        aps: Sequence[int] | None = None,
        baselines: Sequence[Sequence[Any]] = (),
        calibration_drops: int = 48,
    ) -> None:
        if x not in bit_error_report.AXES:
            raise ValueError(f"study.x is {x!r}. Choose from {', '.join(bit_error_report.AXES)}.")
        check_count("study.calibration_drops", calibration_drops)
        scenario = setting.simulator.scenario
        self.x = x
        self.calibration_drops = calibration_drops
        self.adc_bits = points.swept_values("study.adc_bits", adc_bits, "adc_bits", scenario)
        self.aps = points.swept_values("study.aps", aps, "aps", scenario)
        # A smaller network is the first access points of the largest.
        self.simulator = replace(setting.simulator, scenario=replace(scenario, aps=max(self.aps)))
        self.chains = Chains(setting, estimators, fronthauls)
        self.baselines = [self._baseline(entry) for entry in points.as_list(baselines)]
        self._calibrations: dict[int, dict[tuple[int, Chain], Calibration]] = {}

    def measure(self, block: Block) -> Measurements:
        if block.seed not in self._calibrations:
            self._calibrations[block.seed] = self._calibrate(block.seed)
        drops = block.draw(self.simulator)
        labels, errors = [], []
        for adc_bits, aps, chain, statistics in self._statistics(drops, block.seed):
            for name, detector in DETECTORS.items():
                ratios = detector(statistics)
                labels.append((name, adc_bits, aps, *chain))
                sent = metrics.bits_of(drops.labels[:, 0], ratios.shape[-1])
                errors.append(metrics.bit_errors(-ratios, sent).numpy())
        return {
            "points": np.array(json.dumps(labels).encode()),
            "errors": np.stack(errors),  # [points, drops]
            "bits": np.array(ratios[0].numel()),  # in a drop
            "weight": drops.weight.numpy(),
        }

    def report(self, blocks: Iterable[Measurements]) -> Report:
        constellation = self.simulator.scenario.constellation
        return bit_error_report.report(blocks, self.x, self.baselines, constellation)

    def _statistics(self, drops: Drops, seed: int) -> Iterator[tuple[int, int, Chain, Statistics]]:
        link = drops.observe().link  # a network does not depend on the ADC's resolution
        networks = {aps: Network(link[:, :aps], ap_axis=1) for aps in self.aps}
        for bits in self.adc_bits:
            for chain, signal in self.chains.signals(drops, bits):
                # With an exact channel, the unquantised signal's gain and error are known.
                known = chain == UNQUANTISED and not drops.scenario.channel_error
                combine = (
                    Network.combine if known else self._calibrations[seed][bits, chain].combine
                )
                for aps, network in networks.items():
                    yield bits, aps, chain, combine(network, signal[:, :aps])

    def _calibrate(self, seed: int) -> dict[tuple[int, Chain], Calibration]:
        """All chains on the same validation drops, whichever split is being measured."""
        calibrators: dict[tuple[int, Chain], Calibrator] = defaultdict(Calibrator)
        scenario = self.simulator.scenario
        size = max(1, 64 // (scenario.aps * scenario.symbols))
        for start in range(0, self.calibration_drops, size):
            stream = Stream.of("validation", seed, start, _CALIBRATION_STREAM)
            drops = self.simulator.draw(min(size, self.calibration_drops - start), stream)
            network = Network(drops.observe().link, ap_axis=1)
            for bits in self.adc_bits:
                for chain, signal in self.chains.signals(drops, bits):
                    calibrators[bits, chain].add(network, signal, drops.symbols)
        return {key: calibrator.result() for key, calibrator in calibrators.items()}

    def _baseline(self, entry: Any) -> Chain:
        if (
            isinstance(entry, list | tuple)
            and len(entry) in (1, 3)
            and Chain(*entry) in self.chains
        ):
            return Chain(*entry)
        raise ValueError(
            f"study.baselines holds {entry!r}, which is no chain of this study. "
            "Give [estimator, fronthaul, bits] or [estimator], or set study.baselines=[]."
        )
