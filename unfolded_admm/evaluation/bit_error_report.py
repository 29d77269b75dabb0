"""The rows, the figure and the terminal table of a bit error study."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from unfolded_admm.evaluation import style
from unfolded_admm.evaluation.chains import EVIDENCE, Chain
from unfolded_admm.evaluation.statistics import Interval, Ratio
from unfolded_admm.evaluation.study import Measurements, Report, Row
from unfolded_admm.evaluation.table import text_table

AXES = {
    "adc_bits": "ADC resolution (bits)",
    "fronthaul_bits": "Fronthaul (bits per real dimension)",
    "aps": "Access points",
}
_DETECTORS = {"lmmse": "LMMSE detector", "ep": "EP detector"}
_UNLIMITED = {"none": "unlimited", EVIDENCE: "unlimited, evidence"}


class _Point(NamedTuple):
    detector: str
    adc_bits: int
    aps: int
    chain: Chain


def report(
    blocks: Iterable[Measurements], x: str, baselines: Sequence[Chain], constellation: str
) -> Report:
    rates: dict[_Point, Ratio] = defaultdict(Ratio)
    paired: dict[tuple[_Point, Chain], Ratio] = defaultdict(Ratio)
    counts: dict[_Point, int] = defaultdict(int)
    for block in blocks:
        labels = json.loads(block["points"].item())
        keys = [_Point(name, bits, aps, Chain(*chain)) for name, bits, aps, *chain in labels]
        errors = dict(zip(keys, block["errors"], strict=True))
        for point, wrong in errors.items():
            rates[point].add(wrong, block["bits"], block["weight"])
            counts[point] += int(wrong.sum())
            for baseline in baselines:
                if (other := errors.get(point._replace(chain=baseline))) is not None:
                    paired[point, baseline].add(wrong, other, block["weight"])

    intervals = {point: ratio.interval() for point, ratio in rates.items()}
    rows = []
    for point, interval in intervals.items():
        row: Row = {**point.chain._asdict(), "constellation": constellation, **point._asdict()}
        del row["chain"]
        row |= zip(("ber", "ci_low", "ci_high"), interval, strict=True)
        row |= {"errors": counts[point], "drops": rates[point].drops}
        for baseline in baselines:
            if (point, baseline) in paired:
                name = "over_" + str(baseline).replace(" ", "_")
                columns = name, f"{name}_low", f"{name}_high"
                row |= zip(columns, paired[point, baseline].interval(), strict=True)
        rows.append(row)
    return Report(
        rows, {"ber_" + x.removesuffix("_bits"): _figure(intervals, x)}, _summary(intervals)
    )


def _summary(intervals: dict[_Point, Interval]) -> str:
    columns = list(dict.fromkeys((point.adc_bits, point.aps) for point in intervals))

    def cell(chain: Chain, adc_bits: int, aps: int) -> str:
        found = (intervals.get(_Point(name, adc_bits, aps, chain)) for name in _DETECTORS)
        return " / ".join(f"{100 * interval.value:.2f}" for interval in found if interval)

    chains = dict.fromkeys(point.chain for point in intervals)
    return "Bit errors in %, with the LMMSE / the EP detector\n" + text_table(
        ["chain", *(f"{bits}-bit, L={aps}" for bits, aps in columns)],
        [[chain, *(cell(chain, *column) for column in columns)] for chain in chains],
    )


def _figure(intervals: dict[_Point, Interval], x: str) -> Figure:
    """A column for each detector, and a row for each value of what is swept besides `x`."""
    panels: dict[str, dict[tuple[str, str], dict[float, Interval]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    finite = {p.chain.fronthaul_bits for p in intervals} - {math.inf} or {math.inf}
    for (detector, adc_bits, aps, chain), interval in intervals.items():
        fixed = {"adc_bits": f"{adc_bits}-bit ADC", "aps": f"{aps} APs"}
        fixed.pop(x, None)
        fronthaul = _UNLIMITED.get(chain.fronthaul, chain.fronthaul)
        limited = math.isfinite(chain.fronthaul_bits)
        if x == "fronthaul_bits":
            positions = {chain.fronthaul_bits} if limited else {min(finite), max(finite)}
        else:
            positions = {adc_bits if x == "adc_bits" else aps}
            fronthaul += f", {chain.fronthaul_bits:g} bits" * limited
        title = ", ".join([_DETECTORS[detector], *fixed.values()])
        panels[title][chain.estimator, fronthaul] |= dict.fromkeys(positions, interval)

    curves = [curve for panel in panels.values() for curve in panel]
    estimators, fronthauls = (list(dict.fromkeys(names)) for names in zip(*curves, strict=True))
    dashes = {n: style.LINE_STYLES[i % len(style.LINE_STYLES)] for i, n in enumerate(fronthauls)}
    figure, grid = style.new_figure(2, len(panels) // 2, height=3.6)
    for axes, (title, panel) in zip(grid, panels.items(), strict=True):
        for (estimator, fronthaul), curve in panel.items():
            at = sorted(position for position in curve if curve[position].value > 0)
            value, low, high = ([100 * curve[position][i] for position in at] for i in range(3))
            look = style.look(estimator, estimators)
            style.draw_curve(axes, at, value, look=look, style=dashes[fronthaul])
            # Bands of so many curves would hide each other, so intervals are bars.
            axes.vlines(at, low, high, color=look.colour, linewidth=0.6, alpha=0.5)
        ticks = sorted({position for curve in panel.values() for position in curve} - {math.inf})
        if x == "aps":
            axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set(title=title, xlabel=AXES[x], ylabel="Bit error rate (%)")
        axes.label_outer()
        if any(interval.value > 0 for curve in panel.values() for interval in curve.values()):
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.minorticks_off()
    entries = [style.legend_entry(style.look(name, estimators)) for name in estimators]
    entries += [style.style_entry(style.literal(name), dashes[name]) for name in fronthauls]
    style.add_legend(figure, entries, columns=3)
    return figure
