"""Scores on the fixed validation batches."""

from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot

Scores = dict[str, float]
SHALLOW = 6  # the depth that is scored beside the full one


class Row(NamedTuple):
    """Of one batch."""

    part: str
    kind: str
    scores: Scores
    by_depth: list[float]  # the NMSE in dB, or else the loss, after each layer


def kind_of(given: Observation | Slot) -> str:
    """What learning gains depends most on this."""
    if isinstance(given, Slot):
        return "Slots"
    bits = (given.adc_levels.shape[-1] - 1).bit_length()
    return (
        f"Known channel, ADC of {bits} bit{'s' * (bits > 1)}"
        if bits < 3
        else "Known channel, ADC of 3 bits or more"
    )


def curves_of(rows: list[Row]) -> dict[str, list[float]]:
    """The mean score at each depth, for each kind of input."""
    curves = {}
    for kind in sorted({row.kind for row in rows}):
        by_batch = [row.by_depth for row in rows if row.kind == kind]
        curves[kind] = [fmean(scores) for scores in zip(*by_batch, strict=True)]
    return curves


def summarise(rows: list[tuple[str, Scores]]) -> dict[str, Scores]:
    """Combine (part, scores) of single batches: over all, and for each part of a mix.

    Batches differ in SNR and resolution, so it is their NMSEs in dB that are averaged.
    """
    groups = defaultdict(list)
    several_parts = len({part for part, _ in rows}) > 1
    for part, scores in rows:
        groups["validation"].append(scores)
        if several_parts:
            groups[f"validation_{part}"].append(scores)
    return {
        name: {
            key: (max if key.startswith("worst") else fmean)(scores[key] for scores in group)
            for key in group[0]
        }
        for name, group in groups.items()
    }
