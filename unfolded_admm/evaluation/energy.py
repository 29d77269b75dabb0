"""`experiment=energy`: a network's bits for each joule, and the design that gives the most."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_admm.evaluation import rates
from unfolded_admm.evaluation.designs import Design, Designs
from unfolded_admm.evaluation.points import as_list
from unfolded_admm.evaluation.power import PowerModel
from unfolded_admm.evaluation.statistics import Ratio
from unfolded_admm.evaluation.study import Block, Measurements, Report, Row, Setting
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.phy.checks import check_count, check_keys
from unfolded_admm.plotting import style

_EFFICIENCY = "mbit_per_joule"
_EFFICIENCY_LABEL = "Energy efficiency (Mbit/J)"
_BEST = style.Look("Best choice: ADC / fronthaul bits", "#000000", "*")
_CONSTANT_LABELS = {
    "adc_fj_per_step": "ADC (fJ per conversion step)",
    "chain_w": "Radio chain (W)",
    "access_point_w": "Fixed power of an access point (W)",
    "fronthaul_nj_per_bit": "Fronthaul (nJ per bit)",
    "gflop_per_joule": "Computing (Gflop per joule)",
    "user_w": "Circuits of a user (W)",
    "amplifier_efficiency": "Efficiency of the users' amplifiers",
}


class Load(NamedTuple):
    """What a design carries, and what it takes for a slot."""

    mbit_per_s: np.ndarray  # of all users together, in each drop
    packet_bytes: float
    operations: float


class EnergyEfficiency:
    """Further arguments are those of `Designs`.

    Args:
        power: the constants of the `PowerModel`.
        sensitivity: a constant's name to further values of it, which are tried one at a time.
        counted_blocks: the first ones, whose operations are counted, which is slow.
    """

    def __init__(
        self,
        setting: Setting,
        power: Mapping[str, float],
        sensitivity: Mapping[str, Sequence[float] | None],
        counted_blocks: int = 1,
        **designs: Any,
    ) -> None:
        check_count("study.counted_blocks", counted_blocks)
        for key, given in ("power", power), ("sensitivity", sensitivity):
            if not isinstance(given, Mapping):
                raise ValueError(f"study.{key} is {given!r}. Set one of its keys instead.")
            check_keys(given, [field.name for field in fields(PowerModel)], f"study.{key}.")
        self.power, self.counted_blocks = PowerModel(**power), counted_blocks
        self.variants = {
            name: [replace(self.power, **{name: value}) for value in as_list(values)]
            for name, values in sensitivity.items()
            if values
        }
        self.designs = Designs(setting, **designs)

    def measure(self, block: Block) -> Measurements:
        return self.designs.measure(block, count=block.number < self.counted_blocks)

    def report(self, blocks: Iterable[Measurements]) -> Report:
        loads = self._loads(list(blocks))
        rows = self._rows(loads, self.power)
        figures, moved = {"energy": self._by_bits(rows)}, self._sensitivity(loads)
        if moved:
            figures["sensitivity"] = self._by_constant(moved)
        summary = self._summary(rows, moved)
        return Report(
            list(rows.values()), figures, summary, {"sensitivity": moved} if moved else {}
        )

    def _loads(self, blocks: list[Measurements]) -> dict[Design, Load]:
        sum_rates = np.concatenate([block["rates"] for block in blocks]).sum(-1)
        carried = 1e-6 * rates.symbol_rate_hz(self.designs.scenario) * sum_rates
        counted = [block for block in blocks if "operations" in block]
        operations = np.average(
            [block["operations"] for block in counted], 0, [len(b["rates"]) for b in counted]
        )
        loads = map(Load, carried.T, blocks[0]["packet_bytes"].tolist(), operations.tolist())
        return dict(zip(self.designs.all, loads, strict=True))

    def _rows(self, loads: dict[Design, Load], power: PowerModel) -> dict[Design, Row]:
        s = self.designs.scenario
        watts = {
            d: power.watts(s, d.adc_bits, v.packet_bytes, v.operations) for d, v in loads.items()
        }
        efficiency = {d: load.mbit_per_s / sum(watts[d].values()) for d, load in loads.items()}
        best = max(efficiency, key=lambda design: efficiency[design].mean())
        return {
            design: {
                **self.designs.row(design),
                **Ratio().add(efficiency[design], 1.0).interval().columns(_EFFICIENCY),
                **Ratio().add(efficiency[design], efficiency[best]).interval().columns("over_best"),
                "best": int(design == best),
                "mbit_per_s": float(load.mbit_per_s.mean()),
                **watts[design],
                "operations": load.operations,
                "drops": len(load.mbit_per_s),
            }
            for design, load in loads.items()
        }

    def _sensitivity(self, loads: dict[Design, Load]) -> list[Row]:
        """Each receiver's best design, for each value of each constant."""
        moved = []
        for constant, variants in self.variants.items():
            by_value = {getattr(power, constant): power for power in (self.power, *variants)}
            for value, power in sorted(by_value.items()):
                rows = self._rows(loads, power).values()
                for name in self.designs.names:
                    own = _best(row for row in rows if row["estimator"] == name)
                    moved.append({"constant": constant, "value": value} | own)
        return moved

    def _summary(self, rows: dict[Design, Row], moved: list[Row]) -> str:
        table = self.designs.table(
            lambda design: f"{rows[design][_EFFICIENCY]:.2f}{' *'[rows[design]['best']]}"
        )
        summary = f"{_EFFICIENCY_LABEL}; * marks the best choice\n{table}"
        if choices := [
            [row["constant"], f"{row['value']:g}", _design(row), f"{row[_EFFICIENCY]:.2f}"]
            for row in moved
            if row["best"]
        ]:
            summary += "\n\n" + text_table(["If", "were", "the best is", "Mbit/J"], choices, 3)
        return summary

    def _by_bits(self, rows: dict[Design, Row]) -> Figure:
        d, best = self.designs, _best(rows.values())
        figure, panels = style.new_grid(len(d.fronthaul_bits))
        for axes, fronthaul in zip(panels, d.fronthaul_bits, strict=True):
            own = [row for design, row in rows.items() if design.fronthaul_bits == fronthaul]
            self._draw(axes, own, "adc_bits", _EFFICIENCY)
            if fronthaul == best["fronthaul_bits"]:
                _mark(axes, (best["adc_bits"], best[_EFFICIENCY]), best)
            axes.set(
                title=f"{fronthaul:g}-bit fronthaul",
                xlabel="ADC bits",
                ylabel=_EFFICIENCY_LABEL,
                xticks=d.adc_bits,
            )
            axes.label_outer()
        self._add_legend(figure)
        return figure

    def _by_constant(self, moved: list[Row]) -> Figure:
        """Each receiver with its own best bits. Those of the winner stand above its star."""
        rows = math.ceil(len(self.variants) / 2)
        figure, panels = style.new_figure(2, rows, height=2.4)
        for spare in panels[len(self.variants) :]:
            spare.remove()
        for axes, constant in zip(panels, self.variants, strict=False):
            own = [row for row in moved if row["constant"] == constant]
            self._draw(axes, own, "value", "over_best")
            for row in (row for row in own if row["best"]):
                _mark(axes, (row["value"], 1.0), row)
            axes.axvline(getattr(self.power, constant), color="0.4", linewidth=0.6, linestyle=":")
            axes.set(
                xlabel=_CONSTANT_LABELS[constant], xscale="log" if own[0]["value"] else "linear"
            )
            axes.set(ylabel="Relative energy efficiency")
        self._add_legend(figure)
        return figure

    def _draw(self, axes: Axes, rows: list[Row], across: str, up: str) -> None:
        for name in self.designs.names:
            own = [row for row in rows if row["estimator"] == name]
            y = ([row[up + end] for row in own] for end in ("", "_low", "_high"))
            style.draw_curve(axes, [row[across] for row in own], *y, look=self.designs.look(name))
        axes.margins(0.12)

    def _add_legend(self, figure: Figure) -> None:
        entries = [style.legend_entry(self.designs.look(name)) for name in self.designs.names]
        style.add_legend(figure, [*entries, style.legend_entry(_BEST, "")], 3)


def _best(rows: Iterable[Row]) -> Row:
    return max(rows, key=lambda row: row[_EFFICIENCY])


def _design(row: Row) -> Design:
    return Design._make(row[name] for name in Design._fields)


def _mark(axes: Axes, place: tuple[float, float], row: Row) -> None:
    bits = f"{row['adc_bits']} / {row['fronthaul_bits']:g}"
    axes.plot(*place, **style.line_options(_BEST, "", markersize=12, zorder=1.9))
    axes.annotate(bits, place, (0, 8), textcoords="offset points", ha="center", fontsize=7.5)
