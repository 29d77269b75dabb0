"""`experiment=radio`: bit errors over the radio's quality, and over the slots learned from."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_admm.evaluation.statistics import Ratio
from unfolded_admm.evaluation.study import Block, Measurements, Report, Row, Setting
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.evaluation.true_radio import TrueRadio
from unfolded_admm.phy.checks import check_count
from unfolded_admm.plotting import style
from unfolded_admm.radios.learning import learn_radio
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.streams import SPLITS, Stream

RECEIVERS = ("lmmse", "lmmse+true_radio", "unfolded", "unfolded+radio", "unfolded+true_radio")
_LEARNING_STREAM = 3  # no training's stream ends in this position


class Case(NamedTuple):
    quality: str
    slots: int  # that are given to learn from, of which a quarter is held back


class RadioStudy:
    """A drop is one radio, with flash and with successive-approximation ADCs in turn.

    It is learned from slots of the training split, and scored on others.

    Args:
        qualities: label to the scenario's fields for such a radio, from the best to the worst.
        slots: how many each quality is learned from.
        slot_counts: further numbers of slots, for the last quality.
        scored_slots: for each radio.
    """

    def __init__(
        self,
        setting: Setting,
        qualities: Mapping[str, Mapping[str, Any]],
        slots: int = 8,
        slot_counts: Sequence[int] = (),
        scored_slots: int = 8,
    ) -> None:
        self.simulator, scenario = setting.simulator, setting.simulator.scenario
        if not isinstance(scenario, SlotScenario) or scenario.aps != 1 or not qualities:
            raise ValueError("This study needs slots at one access point, and study.qualities.")
        for count in slots, *slot_counts:
            check_count("A number of slots to learn from", count, 2)
        check_count("study.scored_slots", scored_slots)
        self.scenarios = {str(k): replace(scenario, **own) for k, own in qualities.items()}
        self.slots, self.scored_slots = slots, scored_slots
        self.cases = [Case(label, slots) for label in self.scenarios]
        self.cases += [Case(self.cases[-1].quality, n) for n in slot_counts if n != slots]
        self.linear, self.model = setting.estimator("lmmse"), setting.estimator("unfolded")

    def measure(self, block: Block) -> Measurements:
        radios = [
            [self._errors(case, block, index) for case in self.cases]
            for index in range(block.drops)
        ]
        return {"ber": np.array(radios)}  # [radios, cases, receivers]

    def report(self, blocks: Iterable[Measurements]) -> Report:
        ber = np.concatenate([block["ber"] for block in blocks])
        rows: list[Row] = []
        for case, own in zip(self.cases, ber.transpose(1, 2, 0), strict=True):
            for name, rates in zip(RECEIVERS, own, strict=True):
                row: Row = {"estimator": name, "case": case.quality, "slots": case.slots}
                for column, of in ("ber", 1.0), ("over_true_radio", own[-1]):
                    row |= Ratio().add(rates, of).interval().columns(column)
                worst = ((rates + 1e-9) / (own[-1] + 1e-9)).max()
                rows.append(row | {"worst_over_true_radio": float(worst), "drops": len(rates)})
        cells = [
            [*case, *(f"{100 * v:.2f}" for v in own)]
            for case, own in zip(self.cases, ber.mean(0), strict=True)
        ]
        summary = "Bit errors (%)\n" + text_table(["radio", "slots", *RECEIVERS], cells)
        return Report(rows, {"radio": self._figure(rows)}, summary)

    def _errors(self, case: Case, block: Block, index: int) -> list[float]:
        position = SPLITS.index(block.split), block.number, index
        scenario = replace(
            self.scenarios[case.quality],
            adc_architecture=("flash", "sar")[(block.number + index) % 2],
            radio_seed=int(Stream.of(block.split, block.seed, *position).rng.integers(2**31)),
        )
        simulator = replace(self.simulator, scenario=scenario)
        own = Stream.of("train", block.seed, *position, _LEARNING_STREAM)
        learned = learn_radio(simulator.draw_slots(case.slots, own).observe(), self.model).model
        drops = simulator.draw_slots(
            self.scored_slots, Stream.of(block.split, block.seed, *position[1:])
        )
        corrected, told = copy.deepcopy(self.linear), copy.deepcopy(self.model)
        corrected.radio = told.radio = TrueRadio.of(scenario)
        llrs = (m(drops.observe()).llr for m in (self.linear, corrected, self.model, learned, told))
        return [((drops.on_data(llr) > 0) != drops.bits).double().mean().item() for llr in llrs]

    def _figure(self, rows: list[Row]) -> Figure:
        """The right panel compares on the same slots, so the channels' scatter leaves its band."""
        figure, (left, right) = style.new_figure(2, share_y=False)
        for name in RECEIVERS:
            own = [row for row in rows if (row["estimator"], row["slots"]) == (name, self.slots)]
            _curve(left, own, "case", "ber")
        left.set(title=f"{self.slots} slots", xlabel="Radio", ylabel="Bit error rate", yscale="log")
        worst = self.cases[-1].quality
        for name in RECEIVERS[-2:]:
            own = [row for row in rows if (row["estimator"], row["case"]) == (name, worst)]
            _curve(right, sorted(own, key=lambda row: row["slots"]), "slots", "over_true_radio")
        right.set(
            title=f"Radio: {style.literal(worst)}",
            xlabel="Slots given, of which a quarter is held back",
            ylabel="Bit errors over those with the true radio",
        )
        style.add_legend(figure, [style.legend_entry(style.look(name)) for name in RECEIVERS], 3)
        return figure


def _curve(axes: Axes, rows: list[Row], across: str, up: str) -> None:
    x = [style.literal(str(row[across])) for row in rows]
    y = ([row[key] or np.nan for row in rows] for key in (up, f"{up}_low", f"{up}_high"))
    style.draw_curve(axes, x, *y, look=style.look(rows[0]["estimator"]))
