"""An NMSE sweep's tables for the terminal."""

import math
from collections.abc import Sequence

from unfolded_admm.evaluation.bounds import NAMES as BOUNDS
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.evaluation.tally import Tally

_PEERS = ("benchmark", "lmmse", "classical", "classical_tuned", "ep", *BOUNDS)


def summarise(tallies: Sequence[Tally], baselines: Sequence[str]) -> str:
    """The NMSE, then the gains over each baseline. Peers show with unlimited fronthaul alone."""
    outputs = [tally for tally in tallies if not tally.point.layer]
    unlimited = [tally for tally in outputs if tally.point.fronthaul == "none"]
    shown = [t for t in outputs if t.point.fronthaul == "none" or t.point.estimator not in _PEERS]
    parts = [_by_adc_bits("NMSE in dB, ± 95% interval", shown)]
    for name in baselines:
        if ours := [t for t in unlimited if t.point.estimator not in (name, *_PEERS)]:
            parts.append(_by_adc_bits(f"Paired gain over {name} in dB", ours, name))
    parts.append(f"Non-finite outputs: {sum(tally.per_drop.non_finite for tally in outputs)}")
    return "\n\n".join(parts)


def _by_adc_bits(title: str, tallies: Sequence[Tally], baseline: str | None = None) -> str:
    lines: dict[tuple[str, ...], dict[int, Tally]] = {}
    for tally in tallies:
        p = tally.point
        link = "unlimited" if p.fronthaul == "none" else f"{p.fronthaul} {p.fronthaul_bits:g}"
        lines.setdefault((p.case, p.constellation, p.estimator, link), {})[p.adc_bits] = tally
    bits = sorted({tally.point.adc_bits for tally in tallies})
    names = ("case", "constellation", "estimator", "fronthaul")
    first = int(not any(labels[0] for labels in lines))
    header = [*names[first:], *(f"{b}-bit ADC" for b in bits)]
    rows = []
    for labels, line in lines.items():
        rows.append([*labels[first:], *(_cell(line.get(b), baseline) for b in bits)])
        if baseline is not None:
            rows[-1].append(f"{-max(t.worst_excess_db[baseline] for t in line.values()):.2f}")
    header += [] if baseline is None else ["worst drop"]
    return f"{title}\n{text_table(header, rows, labels=len(names) - first)}"


def _cell(tally: Tally | None, baseline: str | None) -> str:
    if tally is None:
        return ""
    value, _, high = (tally.nmse if baseline is None else tally.gains[baseline]).interval().in_db()
    return f"{value:.2f}" if math.isnan(high) else f"{value:.2f} ±{high - value:.2f}"
