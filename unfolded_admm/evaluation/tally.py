"""The running statistics of each point of a sweep."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from unfolded_admm.evaluation.points import Case, Chain, Point
from unfolded_admm.evaluation.statistics import Distribution, Ratio, decibels
from unfolded_admm.evaluation.study import Measurements, Row


class Sample(NamedTuple):
    """What all points of a case share in a block."""

    energy: np.ndarray
    weight: np.ndarray
    controls: np.ndarray


class Tally:
    """A point's NMSE, its distribution over drops, its error rates, and how it compares."""

    def __init__(self, point: Point, columns: Row) -> None:
        self.point = point
        self.columns = columns
        self.nmse = Ratio()
        self.per_drop = Distribution()
        self.rates: dict[str, Ratio] = {}  # by column: ber, bler, and ber over another chain's
        self.gains: dict[str, Ratio] = {}
        self.worst_excess_db: dict[str, float] = {}
        self.drops, self.bit_errors, self.packet_bits = 0, 0, 0.0

    def add(self, error: np.ndarray, sample: Sample) -> None:
        self.nmse.add(error, sample.energy, sample.weight, sample.controls)
        own = _defined(error, sample.energy)
        self.per_drop.add(_ratio_db(error, sample.energy)[own], sample.weight[own])

    def count(self, name: str, wrong: np.ndarray, of: np.ndarray | float, sample: Sample) -> None:
        self.rates.setdefault(name, Ratio()).add(wrong, of, sample.weight)

    def compare(self, name: str, error: np.ndarray, theirs: np.ndarray, sample: Sample) -> None:
        self.gains.setdefault(name, Ratio()).add(theirs, error, sample.weight, sample.controls)
        worst = float(_ratio_db(error, theirs)[_defined(error, theirs)].max(initial=-math.inf))
        self.worst_excess_db[name] = max(self.worst_excess_db.get(name, -math.inf), worst)

    def row(self) -> Row:
        optional = "layer", "aps", "detector"
        row = {k: v for k, v in self.point._asdict().items() if k not in optional or v}
        row |= self.columns
        if self.nmse.drops:
            row |= zip(
                ("nmse_db", "ci_low_db", "ci_high_db"), self.nmse.interval().in_db(), strict=True
            )
            row["median_db"], row["worst_db"] = self.per_drop.median(), self.per_drop.worst
            row["non_finite"] = self.per_drop.non_finite
        row["drops"] = self.drops
        if not math.isnan(self.packet_bits):
            row["bits_per_sample"] = float(self.packet_bits / self.drops)
        for name, ratio in self.rates.items():
            row |= zip((name, f"{name}_low", f"{name}_high"), ratio.interval(), strict=True)
        if "ber" in self.rates:
            row["errors"] = self.bit_errors
        for name, ratio in self.gains.items():
            gain = ratio.interval().in_db()
            row[f"gain_over_{name}_db"] = gain.value
            row[f"gain_over_{name}_low_db"] = gain.low
            row[f"gain_over_{name}_high_db"] = gain.high
            row[f"worst_excess_over_{name}_db"] = self.worst_excess_db[name]
        return row


def tally_blocks(
    blocks: Iterable[Measurements],
    cases: Sequence[Case],
    baselines: Sequence[str],
    over: Sequence[Chain] = (),
) -> list[Tally]:
    """Merge what `NmseSweep.measure` gave, one block in memory at a time."""
    tallies: dict[Point, Tally] = {}
    for block in blocks:
        points = [Point(*values) for values in json.loads(block["points"].item())]
        rows = {point: index for index, point in enumerate(points)}
        for index, (point, case) in enumerate(zip(points, block["case"], strict=True)):
            if point not in tallies:
                tallies[point] = Tally(point, cases[case].columns)
            count = block["drops"][case] if "drops" in block else None
            tally, errors = tallies[point], block["error"][:, :count]
            sample = Sample(*(block[name][case][..., :count] for name in Sample._fields))
            tally.drops += len(sample.weight)
            tally.packet_bits += block["rate"][index] * len(sample.weight)
            if not point.detector:
                tally.add(errors[index], sample)
                for name in baselines:
                    if (other := rows.get(point._replace(estimator=name, layer=0))) is not None:
                        tally.compare(name, errors[index], errors[other], sample)
            if "bits" in block and block["bits"][index]:
                ber, bler = block["ber"][:, :count], block["bler"][index, :count]
                tally.bit_errors += round(ber[index].sum() * block["bits"][index])
                tally.count("ber", ber[index], 1.0, sample)
                if np.isfinite(bler).all():
                    tally.count("bler", bler, 1.0, sample)
                for chain in over:
                    if (other := rows.get(chain.beside(point))) is not None:
                        tally.count(f"over_{chain}", ber[index], ber[other], sample)
    return list(tallies.values())


def _defined(error: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A drop in which no user is heard has no NMSE of its own. A failure in it still counts."""
    return (reference != 0) | ~np.isfinite(error)


def _ratio_db(error: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """+inf exactly where the error is not finite, even if a drop has no signal at all."""
    floor = 1e-150
    ratio_db = decibels(error + floor) - decibels(np.nan_to_num(reference, nan=1e150) + floor)
    return np.where(np.isfinite(error), ratio_db, math.inf)
