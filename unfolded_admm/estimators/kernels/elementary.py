"""Elementary functions on lanes, to about the precision of float32."""

import math
from typing import Any

from unfolded_admm.estimators.kernels.jit import inlined
from unfolded_admm.estimators.kernels.lanes import exponent, power_of_two, rounded, sqrt

_LOG_2 = math.log(2)


@inlined
def exp(x: Any) -> Any:
    """For |x| < 87: a power of two, times Taylor's series of the rest."""
    n = rounded(x * (1 / _LOG_2))
    r = x - n * _LOG_2
    return power_of_two(n) * (1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120))))))


@inlined
def log(x: Any) -> Any:
    """n log 2 + 2 artanh((m - 1) / (m + 1)), for x = 2ⁿ m with m near 1."""
    n = exponent(x * math.sqrt(2))
    m = x * power_of_two(-n)
    s = (m - 1) / (m + 1)
    square = s * s
    return n * _LOG_2 + s * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@inlined
def squash(x: Any, limit: float) -> Any:
    return x / sqrt(1 + x * x * (1 / (limit * limit)))
