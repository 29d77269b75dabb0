import math

import numpy as np
import pytest
from scipy import stats

from unfolded_admm.evaluation.statistics import Distribution, Ratio


def test_a_ratio_is_the_ratio_of_weighted_sums_however_it_is_split():
    a, b, w = np.random.default_rng(0).exponential(size=(3, 100))
    whole = Ratio().add(a, b, w).interval()
    parts = Ratio().add(a[:7], b[:7], w[:7]).add(a[7:], b[7:], w[7:]).interval()
    assert whole.value == pytest.approx(np.average(a, weights=w) / np.average(b, weights=w))
    assert parts == pytest.approx(whole)


def test_the_interval_agrees_with_the_bootstrap():
    rng = np.random.default_rng(1)
    b, w = rng.exponential(size=(2, 2000))
    a = b * rng.exponential(size=2000)
    bootstrap = stats.bootstrap(
        (w * a, w * b),
        lambda x, y, axis: x.sum(axis) / y.sum(axis),
        paired=True,
        n_resamples=1000,
        method="percentile",
        random_state=rng,
    ).confidence_interval
    _, low, high = Ratio().add(a, b, w).interval()
    assert high - low == pytest.approx(bootstrap.high - bootstrap.low, rel=0.12)


def test_the_interval_covers_the_truth_95_times_in_100():
    rng = np.random.default_rng(2)
    covered = 0
    for _ in range(1000):
        _, low, high = Ratio().add(rng.exponential(2, 200), rng.exponential(5, 200)).interval()
        covered += low < 2 / 5 < high
    assert 930 <= covered <= 970


def test_pairing_removes_the_luck_that_both_sides_share():
    errors = np.random.default_rng(3).lognormal(0, 3, 50)
    assert Ratio().add(10 * errors, errors).interval().in_db() == pytest.approx((10,) * 3, abs=1e-5)


def test_one_drop_has_no_interval():
    value, low, high = Ratio().add([1.0], [2.0]).interval()
    assert value == 0.5
    assert math.isnan(low)
    assert math.isnan(high)


@pytest.mark.parametrize("seed", range(5))
def test_the_median_is_numpys_weighted_median(seed):
    rng = np.random.default_rng(seed)
    values, weight = rng.normal(-20, 8, 301), rng.exponential(size=301)
    distribution = Distribution().add(values[:100], weight[:100]).add(values[100:], weight[100:])
    expected = np.quantile(values, 0.5, weights=weight, method="inverted_cdf")
    assert distribution.median() == pytest.approx(expected, abs=0.005)
    assert distribution.worst == values.max()


def test_a_failed_drop_is_counted_and_is_the_worst():
    distribution = Distribution().add([-3.0, math.nan, -5.0, math.inf, -math.inf])
    assert (distribution.non_finite, distribution.worst) == (2, math.inf)
    assert distribution.median() == -3
