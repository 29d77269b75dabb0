"""A channel that changes over the slot: G[s, m] = Σ_q basis[s, q] terms[q, m].

`terms` is complex [B, Q, M, N, K], `basis` is real [S, Q], and the symbols x are [B, S, M, K].
"""

import torch
from torch import Tensor


def by_symbol(terms: Tensor, basis: Tensor) -> Tensor:
    """G itself, [B, S, M, N, K], as one product of real matrices."""
    parts = torch.view_as_real(terms.movedim(2, -1).contiguous())
    found = (basis @ parts.flatten(2)).unflatten(2, parts.shape[2:])
    return torch.view_as_complex(found).movedim(-1, 2)


def through(terms: Tensor, basis: Tensor, x: Tensor) -> Tensor:
    """G x, [B, S, M, N]."""
    return (by_symbol(terms, basis).movedim(2, -1) * x.mT[:, :, None]).sum(3).mT


def matched(r: Tensor, basis: Tensor, x: Tensor) -> Tensor:
    """The adjoint of `through`: Σ_s basis[s, q] r[s, m] x[s, m]ᴴ, shaped like the terms."""
    return by_symbol((r.mT[:, :, :, None] * x.mT.conj()[:, :, None]).movedim(-1, 2), basis.mT)


def outer_products(left: Tensor, right: Tensor) -> Tensor:
    """Σ_s left rightᴴ on each bin, for a sum that is Hermitian: [B, S, M, N] to [B, 1, M, N, N]."""
    return (left.movedim(1, -1) @ right.transpose(1, 2).conj())[:, None]


def on_bins(terms: Tensor, bins: Tensor) -> Tensor:
    """[B, Q, M, N, K] to [B, Q, bins, N, K]."""
    return terms.index_select(2, bins)


def spread(values: Tensor, bins: Tensor, size: int) -> Tensor:
    """[B, S, bins, K] to [B, S, M, K], with 0 on the other bins."""
    return values.new_zeros(*values.shape[:2], size, values.shape[3]).index_copy(2, bins, values)
