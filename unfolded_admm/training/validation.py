"""Scores on the fixed validation batches."""

from collections import defaultdict
from statistics import fmean

Scores = dict[str, float]
SHALLOW = 6  # the depth that is scored beside the full one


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
