"""The x-update: on each subcarrier, minimise |r - G x|² / w + Σ |b_k - x_k|² / λ_k.

1 / w and 1 / λ are the ADMM's penalties. Vectors and matrices are those of `planar`.
"""

from typing import NamedTuple

from torch import Tensor

from unfolded_admm.estimators.compiling import stored
from unfolded_admm.estimators.planar import Matrix, diagonal, identity, inverse

# Relative diagonal loading, which keeps the pivots positive in float32.
_LOADING = 2e-6


class Solution(NamedTuple):
    step: Tensor  # (x - b) / λ, [B, 2, K, D]
    residual: Tensor  # r - G x, [B, 2, N, D]
    leverage: Tensor  # g_kᴴ (G Λ Gᴴ + w I)⁻¹ g_k, so that ∂x_k/∂b_k = 1 - λ_k leverage; [B, K, D]


class FixedSolver(NamedTuple):
    """For λ = 1 and one w in all layers: the matrix is inverted once."""

    channel: Matrix
    gain: Matrix  # Gᴴ (G Gᴴ + w I)⁻¹

    @classmethod
    def of(cls, channel: Matrix, w: Tensor) -> "FixedSolver":
        # The condition number is the SNR, which can be more than float32 holds.
        g = Matrix(*(stored(part.double()) for part in channel))
        wide = g.real.shape[1] < g.real.shape[2]
        short = g if wide else g.adjoint()
        gram = stored(short.outer_products().sum(3))
        gain = Matrix.unpack(inverse(gram + w[..., None] * identity(gram))).matmul(short)
        gain = Matrix(*map(stored, gain))
        parts = gain.adjoint() if wide else gain
        return cls(channel, Matrix(*(part.to(w.dtype).contiguous() for part in parts)))

    def solve(self, r: Tensor, w: Tensor, b: Tensor, lam: Tensor) -> Solution:
        error = r - self.channel.times(b)
        step = self.gain.times(error)
        # The paper's duals treat both sides alike, which is a slope of 1/2.
        return Solution(step, error - self.channel.times(step), 0.5 / lam)


class AntennaSolver(NamedTuple):
    """For fewer antennas than users: inverts the N x N matrix G Λ Gᴴ + w I."""

    channel: Matrix
    outer_products: Tensor  # [B, N, N, K, D]

    def solve(self, r: Tensor, w: Tensor, b: Tensor, lam: Tensor) -> Solution:
        covariance = (self.outer_products * lam[:, None, None]).sum(3)
        w = w + _LOADING * diagonal(covariance).sum(1, keepdim=True)
        precision = inverse(covariance + w[:, None] * identity(covariance))
        whitened = stored(Matrix.unpack(precision).times(r - self.channel.times(b)))
        return Solution(
            step=self.channel.adjoint().times(whitened),
            residual=w[:, None] * whitened,
            leverage=stored((self.outer_products * precision[:, :, :, None]).sum(2).sum(1)),
        )


class UserSolver(NamedTuple):
    """For at least as many antennas as users: inverts the K x K matrix Gᴴ G + w Λ⁻¹."""

    channel: Matrix
    gram: Tensor  # Gᴴ G, [B, K, K, D]

    def solve(self, r: Tensor, w: Tensor, b: Tensor, lam: Tensor) -> Solution:
        ridge = w / lam + _LOADING * diagonal(self.gram)
        covariance = inverse(self.gram + ridge[:, None] * identity(self.gram))
        error = r - self.channel.times(b)
        move = Matrix.unpack(covariance).times(self.channel.adjoint().times(error))
        overlap = covariance * self.gram
        return Solution(
            step=move / lam[:, None],
            residual=error - self.channel.times(move),
            leverage=(overlap + overlap.transpose(1, 2)).sum(1) / (2 * lam),
        )


Solver = FixedSolver | AntennaSolver | UserSolver


def adaptive_solver(channel: Matrix) -> AntennaSolver | UserSolver:
    """The solver for penalties that change from layer to layer."""
    antennas, users = channel.real.shape[1:3]
    if antennas < users:
        return AntennaSolver(channel, channel.outer_products().contiguous())
    return UserSolver(channel, channel.adjoint().outer_products().sum(3).contiguous())
