"""`experiment=complexity`: each estimator's NMSE over its operations and its time, by depth."""

import copy
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unfolded_admm import metrics
from unfolded_admm.estimators.runtime.threads import torch_threads
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.evaluation import operations
from unfolded_admm.evaluation.points import as_list
from unfolded_admm.evaluation.statistics import Ratio
from unfolded_admm.evaluation.study import Block, Measurements, Report, Row, Setting
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.phy.checks import check_count
from unfolded_admm.plotting import style
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.slots import SlotDrops

_NMSE = "nmse_db", "ci_low_db", "ci_high_db"
_TIMED_CALLS = 3  # of which the fastest counts, since the first one may compile


class Complexity:
    """The costs are those of one OFDM symbol at one access point.

    Args:
        estimators: a name to what `load` takes.
        depths: the numbers of layers at which to cut those that have layers.
    """

    def __init__(
        self, setting: Setting, estimators: Mapping[str, Any], depths: Sequence[int]
    ) -> None:
        for depth in as_list(depths):
            check_count("Each of study.depths", depth)
        self.simulator, self.compiled = setting.simulator, setting.compiled
        self.models: dict[tuple[str, int], Any] = {}  # by name and depth, which is 0 without layers
        for name, source in estimators.items():
            model = None if source is None else setting.estimator(name, source)
            if isinstance(model, Unrolled):
                cuts = sorted({min(depth, model.layers) for depth in as_list(depths)})
                self.models |= {(name, depth): model.truncated(depth) for depth in cuts}
            elif model is not None:
                self.models[name, 0] = model
        if not self.models or not as_list(depths):
            raise ValueError("Give at least one of study.estimators and of study.depths.")
        names = list(dict.fromkeys(name for name, _ in self.models))
        self.looks = {name: setting.look(name, names) for name in names}

    def measure(self, block: Block) -> Measurements:
        on_slots = isinstance(self.simulator.scenario, SlotScenario)
        drops = block.draw_slots(self.simulator) if on_slots else block.draw(self.simulator)
        given, errors, counts, seconds = drops.observe(), [], [], []
        for model in self.models.values():
            estimate, fastest = _timed(model, given)
            signal = (
                drops.on_data(estimate.signal) if isinstance(drops, SlotDrops) else estimate.signal
            )
            plain = copy.copy(model)
            plain.compiled = False
            with operations.counted() as count:
                plain(given)
            errors.append(metrics.energy(signal - drops.signal).numpy())
            counts.append(count.total())
            seconds.append(fastest)
        return {
            "errors": np.stack(errors),
            "energy": metrics.energy(drops.signal).numpy(),
            "weight": drops.weight.numpy(),
            "operations": np.array(counts),
            "seconds": np.array(seconds),
        }

    def report(self, blocks: Iterable[Measurements]) -> Report:
        nmses, counts, seconds = [Ratio() for _ in self.models], [], []
        for block in blocks:
            for nmse, errors in zip(nmses, block["errors"], strict=True):
                nmse.add(errors, block["energy"], block["weight"])
            counts.append(block["operations"])
            seconds.append(block["seconds"])
        s, drops = self.simulator.scenario, nmses[0].drops
        count, ms = (np.sum(v, 0) / (drops * s.aps * s.symbols) for v in (counts, seconds))
        rows: list[Row] = [
            {"estimator": name, "layer": depth, "constellation": s.constellation}
            | {"adc_bits": s.adc_bits, **dict(zip(_NMSE, nmse.interval().in_db(), strict=True))}
            | {"mflop": 1e-6 * count[i], "ms": 1e3 * ms[i], "drops": drops}
            for i, ((name, depth), nmse) in enumerate(zip(self.models, nmses, strict=True))
        ]
        return Report(rows, {"complexity": self._figure(rows)}, _summary(rows))

    def _figure(self, rows: list[Row]) -> Figure:
        figure, panels = style.new_figure(2)
        path = "compiled" if self.compiled else "plain PyTorch"
        labels = {
            "mflop": "Operations per OFDM symbol (Mflop)",
            "ms": f"Time per OFDM symbol (ms; {path}, one thread)",
        }
        for axes, (cost, label) in zip(panels, labels.items(), strict=True):
            for name, look in self.looks.items():
                own = [row for row in rows if row["estimator"] == name]
                curve = ([row[key] for row in own] for key in (cost, *_NMSE))
                style.draw_curve(axes, *curve, look=look)
            axes.set(xlabel=label, xscale="log")
        panels[0].set(ylabel="NMSE (dB)")
        s = self.simulator.scenario
        depths = ", ".join(map(str, sorted({depth for _, depth in self.models} - {0})))
        title = f"{s.constellation.upper()}, {s.adc_bits}-bit ADC"
        figure.suptitle(title + f"; markers at {depths} layers" * bool(depths), fontsize=9)
        style.add_legend(figure, [style.legend_entry(look) for look in self.looks.values()], 3)
        return figure


def _timed(model: Any, given: Any) -> tuple[Any, float]:
    """The estimate, and the seconds that it takes on one thread."""
    seconds = []
    with torch_threads(1):
        for _ in range(_TIMED_CALLS):
            start = time.perf_counter()
            estimate = model(given)
            seconds.append(time.perf_counter() - start)
    return estimate, min(seconds)


def _summary(rows: list[Row]) -> str:
    lines = [
        [
            r["estimator"],
            r["layer"] or "",
            f"{r['nmse_db']:.2f}",
            f"{r['mflop']:.3g}",
            f"{r['ms']:.3g}",
        ]
        for r in rows
    ]
    table = text_table(["estimator", "layers", "NMSE (dB)", "Mflop", "ms"], lines)
    return f"For one OFDM symbol at one access point\n{table}"
