"""The kernels of `blocks/consensus.py`: its own formulas, compiled into one pass each."""

from unfolded_admm.estimators.blocks import consensus
from unfolded_admm.estimators.kernels.simd.grids import Numbers, Parts, fit, new_parts, rows
from unfolded_admm.estimators.kernels.simd.jit import inlined, kernel
from unfolded_admm.estimators.kernels.simd.lanes import WIDTH

_z_of, _ascended = inlined(consensus.update_z), inlined(consensus.dual_ascent)


@kernel
def update_z(
    y: Parts, t: Parts, u1: Parts, signal: Parts, u3: Parts, rho_1: Numbers, rho_3: Numbers
) -> Parts:
    fit(t.shape, (y, t, u1, signal, u3, rho_1, rho_3))
    z = new_parts(t.shape)
    for b, s, n in rows(z):
        first, third = rho_1[b, s, 0, n], rho_3[b, s, 0, n]
        for m in range(0, 2 * z.shape[2], WIDTH):
            at = b, s, m, n
            z[at] = _z_of(y[at], t[at], u1[at], signal[at], u3[at], first, third)
    return z


@kernel
def dual_ascent(u: Parts, left: Parts, right: Parts, eta: Numbers) -> Parts:
    fit(u.shape, (u, left, right, eta))
    new = new_parts(u.shape)
    for b, s, n in rows(new):
        for m in range(0, 2 * new.shape[2], WIDTH):
            at = b, s, m, n
            new[at] = _ascended(u[at], left[at], right[at], eta[b, s, 0, n])
    return new
