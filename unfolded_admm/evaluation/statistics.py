"""Importance-weighted statistics over independent drops, gathered in constant memory."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


class Interval(NamedTuple):
    """An estimate and its 95% confidence interval."""

    value: float
    low: float
    high: float

    def in_db(self) -> "Interval":
        return Interval(*decibels(self).tolist())


def decibels(ratio: ArrayLike) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(ratio)


class Ratio:
    """Σ w a / Σ w b over drops.

    With errors over clean energies it is the NMSE. With one estimator's errors over another's on
    the same drops it is the paired gain, whose interval is free of the luck that they share.
    """

    def __init__(self) -> None:
        self.drops = 0
        self._sums = np.zeros(2)
        self._products = np.zeros((2, 2))

    def add(self, a: ArrayLike, b: ArrayLike, weight: ArrayLike = 1.0) -> "Ratio":
        """Add drops, one value of each argument a drop."""
        terms = np.stack(np.broadcast_arrays(a, b)).astype(float) * np.asarray(weight)
        self.drops += terms.shape[1]
        with np.errstate(invalid="ignore", over="ignore"):
            self._sums += terms.sum(1)
            self._products += terms @ terms.T
        return self

    def interval(self) -> Interval:
        """The delta method on the ratio's logarithm. With no variance to go by, NaN bounds."""
        with np.errstate(divide="ignore", invalid="ignore"):
            value = float(self._sums[0] / self._sums[1])
        if self.drops < 2 or not 0 < value < math.inf:
            return Interval(value, math.nan, math.nan)
        slope = np.array([1, -1]) / self._sums
        variance = max(slope @ self._products @ slope, 0) * self.drops / (self.drops - 1)
        factor = math.exp(special.stdtrit(self.drops - 1, 0.975) * math.sqrt(variance))
        return Interval(value, value / factor, value * factor)


class Distribution:
    """The weighted distribution of a per-drop figure, to 0.01 dB between -150 and +50 dB.

    A NaN counts as +inf: a drop that failed is the worst drop.
    """

    _VALUES_DB = np.arange(-15000, 5001) / 100

    def __init__(self) -> None:
        self.worst = -math.inf
        self.non_finite = 0
        self._mass = np.zeros(len(self._VALUES_DB))

    def add(self, values_db: ArrayLike, weight: ArrayLike = 1.0) -> "Distribution":
        values = np.where(np.isnan(values_db), math.inf, values_db)
        self.worst = max(self.worst, float(values.max()))
        self.non_finite += int((values == math.inf).sum())
        lowest, highest = self._VALUES_DB[[0, -1]]
        cells = np.rint(100 * (values.clip(lowest, highest) - lowest)).astype(int)
        np.add.at(self._mass, cells, np.asarray(weight, dtype=float))
        return self

    def cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending values in dB, and the probability of a drop at or below each."""
        cells = self._mass.nonzero()
        return self._VALUES_DB[cells], self._mass[cells].cumsum() / self._mass.sum()

    def median(self) -> float:
        values, probability = self.cumulative()
        return float(values[np.searchsorted(probability, 0.5)])
