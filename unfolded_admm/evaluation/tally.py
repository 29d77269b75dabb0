"""The running statistics of each point of an NMSE sweep."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from unfolded_admm.evaluation.points import Case, Point
from unfolded_admm.evaluation.statistics import Distribution, Ratio, decibels
from unfolded_admm.evaluation.study import Measurements, Row


class Sample(NamedTuple):
    """What all points of a case share in a block."""

    energy: np.ndarray
    weight: np.ndarray
    controls: np.ndarray


class Tally:
    """A point's NMSE, its distribution over drops, and its paired gains over the baselines."""

    def __init__(self, point: Point, columns: Row) -> None:
        self.point = point
        self.columns = columns
        self.nmse = Ratio()
        self.per_drop = Distribution()
        self.ber = Ratio()  # on slots
        self.gains: dict[str, Ratio] = {}
        self.worst_excess_db: dict[str, float] = {}
        self._bits = 0.0

    def add(self, error: np.ndarray, sample: Sample, rate: float) -> None:
        self.nmse.add(error, sample.energy, sample.weight, sample.controls)
        self.per_drop.add(_ratio_db(error, sample.energy), sample.weight)
        self._bits += rate * len(error)

    def compare(self, name: str, error: np.ndarray, theirs: np.ndarray, sample: Sample) -> None:
        self.gains.setdefault(name, Ratio()).add(theirs, error, sample.weight, sample.controls)
        worst = float(_ratio_db(error, theirs).max())
        self.worst_excess_db[name] = max(self.worst_excess_db.get(name, -math.inf), worst)

    def row(self) -> Row:
        nmse = self.nmse.interval().in_db()
        row = {
            **{k: v for k, v in self.point._asdict().items() if k != "layer" or v},
            **self.columns,
            "nmse_db": nmse.value,
            "ci_low_db": nmse.low,
            "ci_high_db": nmse.high,
            "median_db": self.per_drop.median(),
            "worst_db": self.per_drop.worst,
            "non_finite": self.per_drop.non_finite,
            "drops": self.nmse.drops,
        }
        if not math.isnan(self._bits):
            row["bits_per_sample"] = float(self._bits / self.nmse.drops)
        if self.ber.drops:
            row |= zip(("ber", "ber_low", "ber_high"), self.ber.interval(), strict=True)
        for name, ratio in self.gains.items():
            gain = ratio.interval().in_db()
            row[f"gain_over_{name}_db"] = gain.value
            row[f"gain_over_{name}_low_db"] = gain.low
            row[f"gain_over_{name}_high_db"] = gain.high
            row[f"worst_excess_over_{name}_db"] = self.worst_excess_db[name]
        return row


def tally_blocks(
    blocks: Iterable[Measurements], cases: Sequence[Case], baselines: Sequence[str]
) -> list[Tally]:
    """Merge what `NmseSweep.measure` gave, one block in memory at a time."""
    tallies: dict[Point, Tally] = {}
    for block in blocks:
        points = [Point(*values) for values in json.loads(block["points"].item())]
        counts = block["drops"][block["case"]] if "drops" in block else [None] * len(points)
        errors = {p: e[:n] for p, e, n in zip(points, block["error"], counts, strict=True)}
        for index, (point, case, count) in enumerate(
            zip(points, block["case"], counts, strict=True)
        ):
            if point not in tallies:
                tallies[point] = Tally(point, cases[case].columns)
            sample = Sample(*(block[name][case][..., :count] for name in Sample._fields))
            tallies[point].add(errors[point], sample, block["rate"][index])
            if "bit_error_rate" in block and np.isfinite(block["bit_error_rate"][index, 0]):
                tallies[point].ber.add(block["bit_error_rate"][index, :count], 1.0, sample.weight)
            for name in baselines:
                theirs = errors.get(point._replace(estimator=name, layer=0))
                if theirs is not None:
                    tallies[point].compare(name, errors[point], theirs, sample)
    return list(tallies.values())


def _ratio_db(error: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """+inf exactly where the error is not finite, even if a drop has no signal at all."""
    floor = 1e-150
    ratio_db = decibels(error + floor) - decibels(np.nan_to_num(reference, nan=1e150) + floor)
    return np.where(np.isfinite(error), ratio_db, math.inf)
