"""A network's users' rates for each design: a receiver, with its ADC and fronthaul bits."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfolded_admm import detection
from unfolded_admm.estimators.base import Estimator
from unfolded_admm.evaluation import operations, rates
from unfolded_admm.evaluation.chains import DETECTORS
from unfolded_admm.evaluation.points import as_list, build_fronthauls, swept_values
from unfolded_admm.evaluation.study import Block, Measurements, Row, Setting
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.phy.slot import SlotEstimate
from unfolded_admm.plotting import style
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.slots import SlotDrops


class Design(NamedTuple):
    estimator: str
    adc_bits: int
    fronthaul_bits: float

    def __str__(self) -> str:
        return f"{self.estimator}, {self.adc_bits}-bit ADC, {self.fronthaul_bits:g}-bit fronthaul"


class Designs:
    """Each access point estimates its slot and sends a packet, and the central unit detects.

    Args:
        receivers: a name to {estimator: what `load` takes, codec: its name, and its options}.
        adc_bits: the resolutions to compare.
        fronthaul_bits: the rates to compare, for each real dimension.
        detector: the central unit's, "lmmse" or "ep".
    """

    def __init__(
        self,
        setting: Setting,
        receivers: Mapping[str, Mapping[str, Any] | None],
        adc_bits: Sequence[int],
        fronthaul_bits: Sequence[float],
        detector: str,
    ) -> None:
        scenario = setting.simulator.scenario
        if not isinstance(scenario, SlotScenario):
            raise ValueError("This study needs slots. Use scenario=paper_slot or another slot.")
        if setting.simulator.importance:
            raise ValueError("This study weighs all drops alike. Use importance=0.")
        if setting.codec is not None:
            raise ValueError("Each receiver has its own codec. Set study.receivers.NAME.codec.")
        if not isinstance(detector, str) or detector not in DETECTORS:
            raise ValueError(f"study.detector is {detector!r}. Choose from {', '.join(DETECTORS)}.")
        self._setting, self.scenario, self.detector = setting, scenario, detector
        self.adc_bits = sorted(swept_values("study.adc_bits", adc_bits, "adc_bits", scenario))
        self._estimators: dict[str, Any] = {}
        self._codecs: dict[str, dict[float, Any]] = {}
        for name, receiver in receivers.items():
            if receiver is not None:
                self._add(str(name), receiver, as_list(fronthaul_bits))
        if not self._codecs or not all(self._codecs.values()):
            raise ValueError("Give at least one of study.receivers and of study.fronthaul_bits.")
        self.names = list(self._estimators)
        self.fronthaul_bits = sorted(self._codecs[self.names[0]])
        self.all = list(map(Design._make, product(self.names, self.adc_bits, self.fronthaul_bits)))

    def _add(self, name: str, receiver: Mapping[str, Any], fronthaul_bits: list[float]) -> None:
        if not isinstance(receiver, Mapping) or "codec" not in receiver:
            raise ValueError(
                f"study.receivers.{name} is {receiver!r}. Give a mapping such as "
                "{estimator: ep, codec: transform}."
            )
        options = dict(receiver)
        estimator = self._setting.estimator(name, options.pop("estimator", None))
        if isinstance(estimator, Estimator):
            estimator.link.diagnosed = False  # no packet holds its findings, so none pays for it
        coded = build_fronthauls({name: options | {"bits": fronthaul_bits}})
        self._estimators[name], self._codecs[name] = estimator, {f.bits: f.codec for f in coded}

    def _codec_name(self, name: str) -> str:
        return self._codecs[name][self.fronthaul_bits[0]].name

    def row(self, design: Design) -> Row:
        """The columns that name a design."""
        return design._asdict() | {
            "fronthaul": self._codec_name(design.estimator),
            "detector": self.detector,
            "constellation": self.scenario.constellation,
        }

    def look(self, name: str) -> style.Look:
        """Its label names the codec, since a coarse fronthaul's gains come mostly from that."""
        look = self._setting.look(name, self.names)
        return look._replace(label=f"{look.label}, codec {style.literal(self._codec_name(name))}")

    def table(self, cell: Callable[[Design], str]) -> str:
        """A line for each choice of bits, and a column for each receiver."""
        lines = [
            [adc, f"{fronthaul:g}", *(cell(Design(name, adc, fronthaul)) for name in self.names)]
            for adc, fronthaul in product(self.adc_bits, self.fronthaul_bits)
        ]
        s, codecs = self.scenario, ["bits", "bits", *map(self._codec_name, self.names)]
        network = (
            f"{s.aps} access points of {s.antennas} antennas, {s.users} users, {s.constellation}"
        )
        return f"{network}\n" + text_table(["ADC", "fronthaul", *self.names], [codecs, *lines], 0)

    def measure(self, block: Block, count: bool = False) -> Measurements:
        """`rates` [drops, designs, K] in bits for each symbol, and `packet_bytes` [designs].

        With `count`, also the whole network's `operations` for a slot, [designs].
        """
        drops, found, sizes, costs = block.draw_slots(self._setting.simulator), [], [], []
        compiled = self._setting.compiled and not count
        counting = operations.counted if count else lambda: nullcontext(Counter[str]())
        for name, bits in product(self.names, self.adc_bits):
            slot, estimator = drops.observe(bits), self._estimators[name]
            estimator.compiled = compiled
            with counting() as of_estimator:
                estimate = estimator(slot)
            if not isinstance(estimate, SlotEstimate):
                raise ValueError(f"On a slot, the estimator {name} must return a SlotEstimate.")
            for codec in (self._codecs[name][rate] for rate in self.fronthaul_bits):
                with counting() as of_the_rest:
                    reports = [codec(estimate[:, i], slot[:, i]) for i in range(self.scenario.aps)]
                    llr = detection.detect(reports, None, DETECTORS[self.detector][1], compiled)
                found.append(_rates(llr, drops))
                sizes.append(codec.packet_bytes(slot))
                costs.append((of_estimator.total() + of_the_rest.total()) / block.drops)
        measured = {"rates": np.stack(found, 1), "packet_bytes": np.array(sizes)}
        return measured | {"operations": np.array(costs)} if count else measured


def _rates(llr: Tensor, drops: SlotDrops) -> np.ndarray:
    """[drops, K], from the central unit's LLRs."""
    llrs, sent = (
        v[:, 0].transpose(1, 2).numpy() for v in (drops.on_data(llr[:, None]), drops.bits)
    )
    return np.vectorize(rates.achievable_rate, signature="(n,b),(n,b)->()")(llrs, sent)
