"""Importance-weighted statistics over independent drops, gathered in constant memory."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

CONTROL_POOL = 200
_LEAST_DROPS_TO_FIT = 50
_GROUPS = 100
_RESAMPLES = 1000


class Interval(NamedTuple):
    """An estimate and its 95% confidence interval."""

    value: float
    low: float
    high: float

    def in_db(self) -> "Interval":
        return Interval(*decibels(self).tolist())

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def decibels(ratio: ArrayLike) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(ratio)


def quantile(values: np.ndarray, share: float) -> Interval:
    """Of all `values` [drops, n]. The bootstrap draws whole drops, since they are independent."""
    value, drops = float(np.quantile(values, share)), len(values)
    if drops < 2:
        return Interval(value, math.nan, math.nan)
    resamples = np.random.default_rng(0).integers(drops, size=(_RESAMPLES, drops))
    found = np.quantile(values[resamples], share, axis=(1, 2))
    return Interval(value, *np.quantile(found, [0.025, 0.975]).tolist())


class Ratio:
    """Σ w a / Σ w b over drops.

    With errors over clean energies it is the NMSE. With one estimator's errors over another's on
    the same drops it is the paired gain, whose interval is free of the luck that they share.
    """

    def __init__(self) -> None:
        self.drops = 0
        self._moments = np.zeros(
            0
        )  # for each group of drops, Σ v vᵀ with v = (1, controls, wa, wb)

    def add(
        self, a: ArrayLike, b: ArrayLike, weight: ArrayLike = 1.0, controls: ArrayLike = ()
    ) -> "Ratio":
        """Add drops, one value of each argument a drop.

        `controls` [C, drops] are variates, each less its mean over `CONTROL_POOL` times as many
        other drops. What they explain of the two sums is removed by linear regression.
        """
        weighted = np.stack(np.broadcast_arrays(a, b)).astype(float) * np.asarray(weight)
        v = np.vstack([np.ones(weighted.shape[1]), *np.asarray(controls), weighted]).T
        if not self.drops:
            self._moments = np.zeros((_GROUPS, v.shape[1], v.shape[1]))
        groups = (self.drops + np.arange(len(v))) % _GROUPS
        with np.errstate(invalid="ignore", over="ignore"):
            np.add.at(self._moments, groups, v[:, :, None] * v[:, None, :])
        self.drops += len(v)
        return self

    def interval(self) -> Interval:
        """A jackknife of the ratio's logarithm. With no variance to go by, the bounds are NaN."""
        groups = min(self.drops, _GROUPS)
        total = self._moments.sum(0)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = float(total[0, -2] / total[0, -1])
        if groups < 2 or not 0 < value < math.inf:
            return Interval(value, math.nan, math.nan)
        moments = np.stack([total, *(total - self._moments[:groups])])  # all, then all but each
        means, variance = moments[:, 0, -2:] / moments[:, 0, :1], 0.0
        if len(total) > 3 and self.drops >= _LEAST_DROPS_TO_FIT:
            fit = np.linalg.pinv(moments[:, :-2, :-2]) @ moments[:, :-2, -2:]
            if (fit[:, 0] > 0).all():
                means = fit[:, 0]  # the intercepts: the means where the controls are zero
                slope = fit[0, 1:] @ (np.array([1, -1]) / means[0])
                variance = slope @ total[1:-2, 1:-2] @ slope / (CONTROL_POOL * self.drops**2)
        value = float(means[0, 0] / means[0, 1])
        if not (means > 0).all():  # one group holds a whole sum
            return Interval(value, math.nan, math.nan)
        variance += (groups - 1) * np.log(means[1:, 0] / means[1:, 1]).var()
        with np.errstate(over="ignore"):
            factor = float(np.exp(special.stdtrit(groups - 1, 0.975) * math.sqrt(variance)))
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
        self.worst = max(self.worst, float(values.max(initial=-math.inf)))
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
        return float(values[np.searchsorted(probability, 0.5)]) if len(values) else math.nan
