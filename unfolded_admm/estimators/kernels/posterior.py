"""The linear step's posterior on one window of subcarriers.

With H = W^(-1/2) G Λ^(1/2), and S = H or Hᴴ, whichever has fewer rows, all rests on the Cholesky
factor of I + S Sᴴ. The lanes are subcarriers.
"""

from typing import Any

from unfolded_admm.estimators.kernels.simd.grids import prefetch, scratch
from unfolded_admm.estimators.kernels.simd.jit import inlined
from unfolded_admm.estimators.kernels.simd.lanes import (
    conj,
    full,
    inner,
    maximum,
    power,
    sqrt,
    where,
)

ERROR, MOVE, WORK = range(3)  # rows of `vectors`
NOISE, DEVIATION, ROOT, RIDGE, EXPLAINED, SHARE = range(6)  # rows of `reals`


@inlined
def workspace_for(antennas: int, users: int, like: Any) -> Any:
    """S, S Sᴴ, the factor's inverse T, Tᴴ T, `vectors` and `reals`."""
    short, long, zero = min(antennas, users), max(antennas, users), full(0j, like)
    gram, factor = scratch(short, short, zero), scratch(short, short, zero)
    inverse = scratch(short, short, zero)
    return (
        scratch(short, long, zero),
        gram,
        factor,
        inverse,
        scratch(3, long, zero),
        scratch(6, long, zero.real),
    )


@inlined
def invert(workspace: Any, antennas: int, users: int, loading: float) -> None:
    h, gram, factor, inverse, _, reals = workspace
    short, trace = min(antennas, users), full(0.0, h)
    for i in range(short):
        for j in range(i + 1):
            product = full(0j, h)
            for m in range(max(antennas, users)):
                product += h[i, m] * conj(h[j, m])
            gram[j, i], gram[i, j] = conj(product), product
        trace += gram[i, i].real * reals[NOISE, i]
    for j in range(short):
        reals[RIDGE, j] = 1 + loading * (
            trace / reals[NOISE, j] if antennas < users else gram[j, j].real
        )
        pivot = gram[j, j].real + reals[RIDGE, j]
        for m in range(j):
            pivot -= power(factor[j, m])
        factor[j, j] = unit = 1 / sqrt(maximum(pivot, 1))
        for i in range(j + 1, short):
            product = gram[i, j]
            for m in range(j):
                product -= factor[i, m] * conj(factor[j, m])
            factor[i, j] = product * unit
    for j in range(short):
        for i in range(j + 1, short):
            product = full(0j, h)
            for m in range(j, i):
                product -= factor[i, m] * factor[m, j]
            factor[i, j] = product * factor[i, i].real
    for i in range(short):
        for j in range(i + 1):
            product = full(0j, h)
            for m in range(i, short):
                product += conj(factor[m, i]) * factor[m, j]
            inverse[j, i], inverse[i, j] = conj(product), product


@inlined
def posterior(workspace: Any, antennas: int, users: int, loading: float) -> None:
    """From S and the whitened error, the whitened move and residual, and the slopes of G x and x.

    S becomes T S.
    """
    h, gram, factor, inverse, vectors, reals = workspace
    wide, short, long = antennas < users, min(antennas, users), max(antennas, users)
    invert(workspace, antennas, users, loading)
    for i in range(short):
        product = vectors[ERROR, i] if wide else full(0j, h)
        for m in range(0 if wide else long):
            product += h[i, m] * vectors[ERROR, m]
        vectors[WORK, i] = product
    for i in range(short):
        solved, slope = full(0j, h), full(0.0, h)
        for j in range(short):
            solved += inverse[i, j] * vectors[WORK, j]
            slope += inner(gram[i, j], inverse[i, j])
        rest = reals[RIDGE, i] * inverse[i, i].real
        reals[EXPLAINED if wide else SHARE, i] = where(rest < 0.5, 1 - rest, slope)
        vectors[ERROR if wide else MOVE, i] = solved
    for m in range(long):
        back, slope = full(0j, h), full(0.0, h)
        for i in range(short - 1, -1, -1):
            back += conj(h[i, m]) * vectors[ERROR if wide else MOVE, i]
            product = h[i, m] * factor[i, i].real
            for j in range(i):
                product += factor[i, j] * h[j, m]
            h[i, m], slope = product, slope + power(product)
        reals[SHARE if wide else EXPLAINED, m] = slope
        vectors[MOVE if wide else ERROR, m] = back if wide else vectors[ERROR, m] - back
    for i in range(short * wide):
        vectors[ERROR, i] *= reals[RIDGE, i]


@inlined
def whiten(workspace: Any, g: Any, at: Any, antennas: int, users: int, columns: int) -> None:
    """From r, W and Λ^(1/2) in the workspace, and the prior's mean in its `MOVE`."""
    (h, _, _, _, vectors, reals), (b, s, d) = workspace, at
    for n in range(antennas):
        reals[DEVIATION, n] = sqrt(reals[NOISE, n])
        unit, error = 1 / reals[DEVIATION, n], vectors[ERROR, n]
        for k in range(users):
            entry = g[b, s, d, n, k]
            prefetch(g, (b + (g.shape[1] == 1), s + 1, d, n, k))
            error -= entry * vectors[MOVE, k]
            entry *= unit * reals[ROOT, k]
            if antennas < columns:
                h[n, k] = entry
            else:
                h[k, n] = conj(entry)
        vectors[ERROR, n] = error * unit


@inlined
def append(workspace: Any, u: Any, at: Any, antennas: int, users: int, columns: int) -> None:
    """After `whiten`: the interferers' columns, whose symbols have the prior CN(0, 1)."""
    h, reals = workspace[0], workspace[5]
    for n in range(antennas * (columns > users)):
        unit = 1 / reals[DEVIATION, n]
        for k in range(users, columns):
            entry = u[at[0], 0, at[1], n, k - users] * unit
            if antennas < columns:
                h[n, k] = entry
            else:
                h[k, n] = conj(entry)


@inlined
def covariance(workspace: Any, k: int, j: int, antennas: int, users: int) -> Any:
    """After `posterior`: an entry of the whitened symbols' covariance."""
    h, inverse = workspace[0], workspace[3]
    entry = inverse[k, j] if antennas >= users else full(0j + (k == j), h)
    for n in range(antennas * (antennas < users)):
        entry -= conj(h[n, k]) * h[n, j]
    return entry


@inlined
def gain(workspace: Any, k: int, n: int, antennas: int, users: int) -> Any:
    """Likewise of the whitened ∂x / ∂r, which is Tᴴ (T S) or its adjoint."""
    h, factor, entry = workspace[0], workspace[2], full(0j, workspace[0])
    row, column = (n, k) if antennas < users else (k, n)
    for i in range(row, min(antennas, users)):
        entry += conj(factor[i, row]) * h[i, column]
    return conj(entry) if antennas < users else entry


@inlined
def to_symbol(b: Any, lam: Any, move: Any, share: Any, least: float) -> Any:
    share = maximum(share, lam * (least / 100))
    unit = 1 / share
    return b + move * unit, maximum(1 - share, least) * lam * unit
