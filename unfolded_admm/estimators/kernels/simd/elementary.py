"""Elementary functions on lanes, to about the precision of float32."""

import math
from typing import Any

from unfolded_admm.estimators.kernels.simd.jit import inlined
from unfolded_admm.estimators.kernels.simd.lanes import exponent, power_of_two, rounded, sqrt

_LOG_2 = math.log(2)


@inlined
def two_to(x: Any) -> Any:
    """For |x| < 126: a whole power, times a polynomial of the rest that is right to 3e-6."""
    n = rounded(x)
    r = x - n
    return power_of_two(n) * (
        1 + r * (0.69312189 + r * (0.2402372 + r * (0.05591772 + r * 0.00960053)))
    )


@inlined
def exp(x: Any) -> Any:
    return two_to(x * (1 / _LOG_2))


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
