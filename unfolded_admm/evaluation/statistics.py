"""Importance-weighted statistics over independent drops, gathered in constant memory."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

CONTROL_POOL = 200
_LEAST_DROPS_TO_FIT = 50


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
        self._sums: Any = 0.0  # of w a, w b and the controls
        self._products: Any = 0.0

    def add(
        self, a: ArrayLike, b: ArrayLike, weight: ArrayLike = 1.0, controls: ArrayLike = ()
    ) -> "Ratio":
        """Add drops, one value of each argument a drop.

        `controls` [C, drops] are variates, each less its mean over `CONTROL_POOL` times as many
        other drops. What they explain of the two sums is removed by linear regression.
        """
        weighted = np.stack(np.broadcast_arrays(a, b)).astype(float) * np.asarray(weight)
        terms = np.vstack([weighted, *np.asarray(controls)])
        self.drops += terms.shape[1]
        with np.errstate(invalid="ignore", over="ignore"):
            self._sums += terms.sum(1)
            self._products += terms @ terms.T
        return self

    def interval(self) -> Interval:
        """The delta method on the ratio's logarithm. With no variance to go by, NaN bounds."""
        means = self._sums / self.drops
        with np.errstate(divide="ignore", invalid="ignore"):
            value = float(means[0] / means[1])
        if self.drops < 2 or not 0 < value < math.inf:
            return Interval(value, math.nan, math.nan)
        covariance = self._products / self.drops - np.outer(means, means)
        pair, scatter, freedom = means[:2], covariance[:2, :2], self.drops - 1
        if len(means) > 2 and self.drops >= _LEAST_DROPS_TO_FIT:
            slopes = covariance[:2, 2:] @ np.linalg.pinv(covariance[2:, 2:], rcond=1e-10)
            if ((controlled := pair - slopes @ means[2:]) > 0).all():
                explained = slopes @ covariance[2:, :2] * (1 - 1 / CONTROL_POOL)
                pair, scatter, freedom = controlled, scatter - explained, freedom + 2 - len(means)
        gradient = np.array([1, -1]) / pair
        variance = max(gradient @ scatter @ gradient, 0) / freedom
        factor = math.exp(special.stdtrit(freedom, 0.975) * math.sqrt(variance))
        value = float(pair[0] / pair[1])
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
