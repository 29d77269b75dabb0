"""An NMSE sweep's tables for the terminal."""

import math
from collections.abc import Sequence

from unfolded_admm.evaluation.bounds import NAMES as BOUNDS
from unfolded_admm.evaluation.statistics import Interval
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.evaluation.tally import Tally

_PEERS = ("benchmark", "lmmse", "classical", "classical_tuned", "ep", *BOUNDS)


def summarise(tallies: Sequence[Tally], baselines: Sequence[str]) -> str:
    """The NMSE, of the peers with unlimited fronthaul alone, then the gains over each baseline."""
    outputs = [tally for tally in tallies if not tally.point.layer]
    shown = [t for t in outputs if t.point.fronthaul == "none" or t.point.estimator not in _PEERS]
    parts = [_by_adc_bits("NMSE in dB, ± 95% interval", {t: t.nmse.interval() for t in shown})]
    for name in baselines:
        ours = [t for t in shown if name in t.gains and t.point.estimator not in (name, *_PEERS)]
        if ours:
            worst = max(tally.worst_excess_db[name] for tally in ours)
            title = f"Paired gain over {name} in dB; on the worst single drop {-worst:+.2f}"
            parts.append(_by_adc_bits(title, {t: t.gains[name].interval() for t in ours}))
    failed = sum(tally.per_drop.non_finite for tally in outputs)
    parts.append(f"Non-finite outputs: {failed}")
    return "\n\n".join(parts)


def _by_adc_bits(title: str, intervals: dict[Tally, Interval]) -> str:
    lines: dict[tuple[str, ...], dict[int, str]] = {}
    for tally, interval in intervals.items():
        p = tally.point
        link = "unlimited" if p.fronthaul == "none" else f"{p.fronthaul} {p.fronthaul_bits:g}"
        value, _, high = interval.in_db()
        cell = f"{value:.2f}" if math.isnan(high) else f"{value:.2f} ±{high - value:.2f}"
        lines.setdefault((p.case, p.constellation, p.estimator, link), {})[p.adc_bits] = cell
    bits = sorted({tally.point.adc_bits for tally in intervals})
    names = ("case", "constellation", "estimator", "fronthaul")
    first = int(not any(labels[0] for labels in lines))
    header = [*names[first:], *(f"{b}-bit ADC" for b in bits)]
    rows = [[*labels[first:], *(cells.get(b, "") for b in bits)] for labels, cells in lines.items()]
    return f"{title}\n{text_table(header, rows, labels=len(names) - first)}"
