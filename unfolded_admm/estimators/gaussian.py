"""exp and erfc: the library's in eager mode, and polynomials that fuse on the tuned path.

The polynomials are least-squares fits, within 2e-4 of the value for t ≤ 12.5 and |x| ≤ 5.
"""

import torch
from torch import Tensor

LARGEST_EXPONENT = 32.0


def decay(t: Tensor) -> Tensor:
    """exp(-t), for t from 0 to `LARGEST_EXPONENT`."""
    return polynomial_decay(t) if _may_approximate(t) else (-t).exp()


def density_and_tail(x: Tensor, positive: bool = False) -> tuple[Tensor, Tensor]:
    """exp(-x² / 2) and erfc(x / √2), for |x| up to 8. `positive` promises that x ≥ 0."""
    density = decay(0.5 * x * x)
    if not _may_approximate(x):
        return density, torch.erfc(x * 0.5**0.5)
    tail = density * rational_erfcx(x if positive else x.abs())
    return density, tail if positive else torch.where(x < 0, 2 - tail, tail)


def polynomial_decay(t: Tensor) -> Tensor:
    # The 32nd power of a fit to exp(-t / 32), grouped so that few operations wait for others.
    square = t * t
    root = (1 - 3.12494028e-2 * t) + square * (
        4.87787910e-4 - 4.97000488e-6 * t + 3.02752028e-8 * square
    )
    return (root**8) ** 4


def rational_erfcx(x: Tensor) -> Tensor:
    """exp(x² / 2) erfc(x / √2), for x ≥ 0."""
    above = 1 + x * (0.53164133 + x * 0.11511138)
    return above / (1 + x * (1.3299626 + x * (0.67381429 + x * 0.14392784)))


def _may_approximate(values: Tensor) -> bool:
    return torch.compiler.is_compiling() and values.dtype == torch.float32
