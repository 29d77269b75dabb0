"""Small complex matrices on every subcarrier, in real arithmetic that `torch.compile` can fuse.

The subcarrier is the last axis, so that it vectorises. A complex vector is [B, 2, n, D], real
part first. A Hermitian matrix is packed into the real matrix Re + Im, [B, n, n, D]: the real part
is symmetric and the imaginary part is antisymmetric, so nothing is lost.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.compiling import stored


class Matrix(NamedTuple):
    """A complex matrix, each part [B, rows, columns, D]."""

    real: Tensor
    imag: Tensor

    @classmethod
    def unpack(cls, packed: Tensor) -> "Matrix":
        mirrored = packed.transpose(1, 2)
        return cls(0.5 * (packed + mirrored), 0.5 * (packed - mirrored))

    def adjoint(self) -> "Matrix":
        return Matrix(self.real.transpose(1, 2), -self.imag.transpose(1, 2))

    def times(self, vector: Tensor) -> Tensor:
        sign = torch.arange(-1, 2, 2, device=vector.device)[:, None, None]
        vector = stored(vector)
        turned = vector.flip(1) * sign  # j · vector
        terms = self.real[:, None] * vector[:, :, None]
        return (terms + self.imag[:, None] * turned[:, :, None]).sum(3)

    def matmul(self, other: "Matrix") -> "Matrix":
        a, b = self.real[:, :, :, None], self.imag[:, :, :, None]
        c, d = other.real[:, None], other.imag[:, None]
        return Matrix((a * c - b * d).sum(2), (a * d + b * c).sum(2))

    def outer_products(self) -> Tensor:
        """g gᴴ of each column g, packed: [B, rows, rows, columns, D]."""
        real, imag = self
        return (imag + real)[:, :, None] * real[:, None] + (imag - real)[:, :, None] * imag[:, None]


def identity(like: Tensor) -> Tensor:
    """The identity that broadcasts with the packed matrix `like`."""
    index = torch.arange(like.shape[1], device=like.device)
    return (index[:, None] == index)[..., None].to(like.dtype)


def diagonal(packed: Tensor) -> Tensor:
    """[B, n, D]."""
    return packed.diagonal(dim1=1, dim2=2).transpose(1, 2)


def inverse(packed: Tensor) -> Tensor:
    """The inverse of a positive definite matrix, by the sweep operator (Gauss-Jordan).

    At these sizes LAPACK spends its time on calls, one a subcarrier.
    """
    index = torch.arange(packed.shape[1], device=packed.device)[:, None]
    for j in range(packed.shape[1]):
        at_pivot = index == j
        half_reciprocal = 0.5 / packed[:, j, j, None]
        column = packed[:, :, j].masked_fill(at_pivot, -1.0)
        row = packed[:, j].masked_fill(at_pivot, -1.0)
        real, imag = (column + row) * half_reciprocal, (column - row) * half_reciprocal
        rest = packed * ~(at_pivot | at_pivot[:, None])
        packed = stored(rest - column[:, :, None] * real[:, None] + row[:, :, None] * imag[:, None])
    return -packed
