"""Sionna's LDPC decoder, with its iterations compiled for a CPU.

It is the same flooding sum-product algorithm. The kernel passes likelihood ratios Λ in place of
their logarithms, so that tanh(LLR / 2) = (Λ - 1) / (Λ + 1), and works on whole circulants.
"""

from functools import cache, cached_property
from typing import Any

import numba
import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder
from torch import Tensor

from unfolded_admm.estimators.kernels.simd import jit
from unfolded_admm.estimators.runtime import ops

LARGEST_LLR = 40.0  # inside a decoder whose soft output is used
_SUREST = 1 - 1.2e-7  # of a check's tanh; Sionna's float32 ends there too


def limited(llr: Tensor) -> Tensor:
    """For a decoder's input. Half the range stays free for what the decoder adds."""
    return llr.clamp(-LARGEST_LLR / 2, LARGEST_LLR / 2)


class Memory:
    """The checks' messages of one batch, so that a later call goes on where the last one ended."""

    from_checks: np.ndarray | None = None


class BeliefPropagation(LDPCBPDecoder):
    """For parity checks that are made of circulants of the `lifting_size`."""

    lifting_size: int

    def call(
        self,
        llr: Tensor,
        /,
        *,
        num_iter: int | None = None,
        memory: Memory | None = None,
        **options: Any,
    ) -> Tensor:
        """Only the kernel uses the `memory`."""
        if llr.requires_grad or not llr.is_cpu or not ops.compiles():
            return super().call(llr, num_iter=num_iter, **options)
        size, limit = self.lifting_size, self.llr_max
        padded = torch.nn.functional.pad(llr.clamp(-limit, limit), (0, -llr.shape[1] % size))
        ratios = (-padded.double()).exp().unflatten(1, (-1, size))
        memory = memory or Memory()
        if memory.from_checks is None:
            memory.from_checks = np.ones((len(llr), len(self._circulants[1]), size))
        assert len(memory.from_checks) == len(llr), "The memory is that of another batch."
        _kernel()(ratios.numpy(), memory.from_checks, *self._circulants, num_iter or self.num_iter)
        posterior = -ratios.flatten(1)[:, : llr.shape[1]].log().clamp(-limit, limit)
        return (posterior >= 0 if self._hard_out else posterior).to(llr)

    @cached_property
    def _circulants(self) -> tuple[np.ndarray, ...]:
        """Where each row of the base graph begins, and each edge's column and shift."""
        rows = self.pcm.tocsr()[:: self.lifting_size]
        edges = np.divmod(rows.indices.astype(np.int64), self.lifting_size)
        return rows.indptr.astype(np.int64), *edges


class Decoder(LDPC5GDecoder, BeliefPropagation):
    """Sionna undoes the rate matching. The update rules and the schedule are its default ones."""

    def __init__(self, encoder: Any, **options: Any) -> None:
        super().__init__(encoder, **options)
        self.lifting_size = encoder.z


@cache
def _kernel() -> Any:
    signature = (
        "void(float64[:, :, ::1], float64[:, :, ::1], int64[::1], int64[::1], int64[::1], int64)"
    )
    return jit.cached(numba.njit, _propagate, signature, nogil=True, error_model="numpy")


def _propagate(
    words: np.ndarray,
    messages: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    iterations: int,
) -> None:
    """Turns the channel's ratios P(0) / P(1) [words, columns, Z] into the posterior ones."""
    size, degree = words.shape[2], np.diff(rows).max()
    tanhs, before, after = np.empty((degree, size)), np.ones((degree + 1, size)), np.empty(size)
    total = np.empty((words.shape[1], 2 * size))  # twice, so that a cyclic shift is a slice
    for word in range(len(words)):
        channel, from_checks = words[word], messages[word]
        for iteration in range(iterations + 1):
            # Each variable multiplies what it hears.
            total[:] = 1
            for edge in range(len(columns)):
                belief, own = total[columns[edge], shifts[edge] :], from_checks[edge]
                for z in range(size):
                    belief[z] *= own[z]
            for column in range(len(total)):
                low, high, heard = total[column], total[column, size:], channel[column]
                for z in range(size):
                    after[z] = heard[z] * low[z] * high[z]
                for z in range(size):
                    low[z] = high[z] = after[z]
            # Each check multiplies the tanhs before an edge by those after it.
            for row in range(len(rows) - 1 if iteration < iterations else 0):
                first, count = rows[row], rows[row + 1] - rows[row]
                for j in range(count):
                    edge = first + j
                    belief, own = total[columns[edge], shifts[edge] :], from_checks[edge]
                    tanh, old, new = tanhs[j], before[j], before[j + 1]
                    for z in range(size):
                        tanh[z] = (belief[z] - own[z]) / (belief[z] + own[z])
                    for z in range(size):
                        new[z] = old[z] * tanh[z]
                after[:] = _SUREST
                for j in range(count - 1, -1, -1):
                    own, tanh, old = from_checks[first + j], tanhs[j], before[j]
                    for z in range(size):
                        own[z] = (1 + old[z] * after[z]) / (1 - old[z] * after[z])
                    for z in range(size):
                        after[z] *= tanh[z]
        channel[:] = total[:, :size]
