"""The two updates of the ADMM that are plain sums. Each holds for any shape, part by part."""

from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Value


def update_z(
    y: Tensor, t: Tensor, u1: Tensor, signal: Tensor, u3: Tensor, rho_1: Value, rho_3: Value
) -> Tensor:
    """The z-update of Demir and Björnson, where `signal` is A x + p."""
    return (y + rho_1 * (t + u1) + rho_3 * (signal - u3)) * (1 / (1 + rho_1 + rho_3))


def dual_ascent(u: Tensor, left: Tensor, right: Tensor, eta: Value) -> Tensor:
    """A step of the scaled dual of the constraint left = right."""
    return u + eta * (left - right)
