"""A sweep's tables for the terminal."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from unfolded_admm.evaluation.bounds import NAMES as BOUNDS
from unfolded_admm.evaluation.points import Chain
from unfolded_admm.evaluation.statistics import Ratio
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.evaluation.tally import Tally

_PEERS = ("benchmark", "lmmse", "classical", "classical_tuned", "ep", "true_channel", *BOUNDS)


def summarise(
    tallies: Sequence[Tally], baselines: Sequence[str], over: Sequence[Chain] = ()
) -> str:
    """The NMSE, then the gains over each baseline. Peers show with unlimited fronthaul alone."""
    outputs = [tally for tally in tallies if not tally.point.layer]
    rates = [
        _by_adc_bits(f"{title} errors in per cent", counted, partial(_per_cent, name))
        for name, title in (("ber", "Bit"), ("bler", "Block"))
        if (counted := [tally for tally in outputs if name in tally.rates])
    ]
    if any(tally.point.detector for tally in outputs):
        return "\n\n".join(rates)
    unlimited = [tally for tally in outputs if tally.point.fronthaul == "none"]
    shown = [t for t in outputs if t.point.fronthaul == "none" or t.point.estimator not in _PEERS]
    parts = [_by_adc_bits("NMSE in dB, ± 95% interval", shown, _nmse)]
    for name in baselines:
        if ours := [t for t in unlimited if t.point.estimator not in (name, *_PEERS)]:
            parts.append(
                _by_adc_bits(f"Paired gain over {name} in dB", ours, partial(_gain, name), name)
            )
    parts += rates
    for chain in over:
        column = f"over_{chain}"
        if others := [t for t in outputs if column in t.rates and chain.beside(t.point) != t.point]:
            title = f"Bit errors over those of {chain}"
            parts.append(_by_adc_bits(title, others, partial(_factor, column)))
    parts.append(f"Non-finite outputs: {sum(tally.per_drop.non_finite for tally in outputs)}")
    return "\n\n".join(parts)


def _by_adc_bits(
    title: str, tallies: Sequence[Tally], cell: Callable[[Tally], str], baseline: str | None = None
) -> str:
    lines: dict[tuple[str, ...], dict[int, Tally]] = {}
    for tally in tallies:
        p = tally.point
        link = (
            "unlimited"
            if p.fronthaul == "none"
            else f"{p.fronthaul} {p.fronthaul_bits:g}".removesuffix(" inf")
        )
        centre = (f"{p.detector}, {p.aps} APs",) * bool(p.detector)
        lines.setdefault((p.case, p.constellation, p.estimator, link, *centre), {})[p.adc_bits] = (
            tally
        )
    bits = sorted({tally.point.adc_bits for tally in tallies})
    names = ("case", "constellation", "estimator", "fronthaul", "detector")[
        : len(next(iter(lines)))
    ]
    first = int(not any(labels[0] for labels in lines))
    header = [*names[first:], *(f"{b}-bit ADC" for b in bits)]
    rows = []
    for labels, line in lines.items():
        rows.append([*labels[first:], *(cell(line[b]) if b in line else "" for b in bits)])
        if baseline is not None:
            rows[-1].append(f"{-max(t.worst_excess_db[baseline] for t in line.values()):.2f}")
    header += [] if baseline is None else ["worst drop"]
    return f"{title}\n{text_table(header, rows, labels=len(names) - first)}"


def _nmse(tally: Tally) -> str:
    return _in_db(tally.nmse)


def _gain(baseline: str, tally: Tally) -> str:
    return _in_db(tally.gains[baseline])


def _per_cent(name: str, tally: Tally) -> str:
    return f"{100 * tally.rates[name].interval().value:.3g}"


def _factor(name: str, tally: Tally) -> str:
    return f"{tally.rates[name].interval().value:.2f}"


def _in_db(ratio: Ratio) -> str:
    value, _, high = ratio.interval().in_db()
    return f"{value:.2f}" if math.isnan(high) else f"{value:.2f} ±{high - value:.2f}"
