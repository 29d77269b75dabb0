"""The kernel of `learning/values.py`. The lanes are OFDM symbols here."""

from typing import Any

from torch import Tensor

from unfolded_admm.estimators.kernels.simd import grids
from unfolded_admm.estimators.kernels.simd.elementary import exp, squash
from unfolded_admm.estimators.kernels.simd.grids import Numbers, Real, Table, numbers
from unfolded_admm.estimators.kernels.simd.jit import inlined, kernel
from unfolded_admm.estimators.kernels.simd.lanes import WIDTH, full
from unfolded_admm.estimators.learning.values import RANGE, Weights


@inlined
def _gather(features: Numbers, b: int, s: int, k: int, count: int, work: Real) -> None:
    """Those of `count` symbols from (b, s) on, into the lanes."""
    for lane in range(count):
        for f in range(features.shape[3]):
            numbers(work)[0, 0, lane, f] = features[b, s, k, f]
        b, s = (b, s + 1) if s + 1 < features.shape[1] else (b + 1, 0)


@inlined
def _scatter(work: Real, b: int, s: int, k: int, count: int, values: Numbers) -> None:
    for lane in range(count):
        values[b, s, 0, k] = numbers(work)[0, 0, lane, 0]
        b, s = (b, s + 1) if s + 1 < values.shape[1] else (b + 1, 0)


@inlined
def _weighted(work: Real, weights: Table, column: int, found: Any) -> Any:
    for f in range(weights.shape[0]):
        found += work[0, 0, 0, f] * weights[f, column]
    return found


@kernel
def _network(
    logs: Table,
    forms: Table,
    biases: Table,
    link_in: Table,
    user_in: Table,
    link_out: Table,
    user_out: Table,
    link: Numbers,
    users: Numbers,
    index: int,
) -> list:
    (links, symbols, count, _), (width, names) = users.shape, link_out.shape
    per_link, zero = names - user_out.shape[1], full(0.0, link)
    if (
        link.shape != (links, symbols, 1, link_in.shape[0])
        or users.shape[3] != user_in.shape[0]
        or not 0 <= index < logs.shape[0]
    ):
        raise BufferError
    out = [
        grids.new_numbers((links, symbols, 1, 1 if i < per_link else count)) for i in range(names)
    ]
    work = grids.new_real((1, 1, WIDTH, max(link.shape[3], users.shape[3])))
    for f in range(work.shape[3]):
        work[0, 0, 0, f] = zero
    hidden = grids.scratch(3, width, zero)  # of the link, the context, and of a user
    for first in range(0, links * symbols, WIDTH):
        (b, s), filled = divmod(first, symbols), min(WIDTH, links * symbols - first)
        _gather(link, b, s, 0, filled, work)
        for h in range(width):
            hidden[0, h] = squash(_weighted(work, link_in, h, zero + biases[index, h]), 1.0)
            hidden[1, h] = _weighted(work, link_in, width + h, zero + biases[index, width + h])
        for k in range(count):
            _gather(users, b, s, k, filled, work)
            for h in range(width):
                hidden[2, h] = squash(_weighted(work, user_in, h, hidden[1, h]), 1.0)
            for name in range(per_link * (k > 0), names):
                shift = zero
                for h in range(width):
                    shift += hidden[0, h] * link_out[h, name]
                for h in range(width * (name >= per_link)):
                    shift += hidden[2, h] * user_out[h, name - per_link]
                value = exp(
                    forms[0, name] * (logs[index, name] + squash(shift * (4 / width), RANGE))
                )
                work[0, 0, 0, 0] = value / (1 + forms[1, name] * value)
                _scatter(work, b, s, k, filled, out[name])
    grids.free(work)
    return out


def network(weights: Weights, link: Tensor, users: Tensor, index: int) -> list[Tensor]:
    return _network(*weights, link, users, index)
