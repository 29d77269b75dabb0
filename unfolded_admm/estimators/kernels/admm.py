"""The twin of the ADMM's `iteration`. A projection of a user's own runs in PyTorch."""

import math
from typing import Any

import numpy as np

from unfolded_admm.estimators.admm import ADMM, OntoCells, OntoSymbols, State, Step, iteration
from unfolded_admm.estimators.blocks.linear import Solver
from unfolded_admm.estimators.kernels.arrays import (
    COMPLEX,
    REAL,
    Array,
    four,
    mask,
    packed,
    small,
    transform,
    unless_zero,
    unpacked,
    zeros,
)
from unfolded_admm.estimators.kernels.cells import clip, soft_clip
from unfolded_admm.estimators.kernels.grids import numbers, parts, scratch, tiles
from unfolded_admm.estimators.kernels.jit import inlined, kernel
from unfolded_admm.estimators.kernels.lanes import WIDTH, complex_of, full, where
from unfolded_admm.estimators.kernels.run import InPlace, pilots_in_time
from unfolded_admm.estimators.problem import Problem
from unfolded_admm.phy.constellations import NAMES, Constellation

_HARD = small(0.0)


@kernel
def _update_z_and_t(
    live: Array,
    ys: Array,
    lows: Array,
    highs: Array,
    signals: Array,
    duals_3: Array,
    rho_1: float,
    rho_3: float,
    eta_1: float,
    widths: Array,
    ts: Array,
    duals_1: Array,
    targets: Array,
) -> None:
    """Writes t, u1, and z + u3 as `targets`. A width of 0 clips hard."""
    y, low, high, signal, u3 = parts(ys), parts(lows), parts(highs), parts(signals), parts(duals_3)
    t, u1, target, share = parts(ts), parts(duals_1), parts(targets), 1 / (1 + rho_1 + rho_3)
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        for n in range(ys.shape[2] * live[b, s]):
            width = numbers(widths)[b, s, n]
            for i in range(2 * ys.shape[3] // WIDTH):
                at = b, s, n, i
                z = (y[at] + rho_1 * (t[at] + u1[at]) + rho_3 * (signal[at] - u3[at])) * share
                if width > 0:
                    t[at] = soft_clip(z - u1[at], low[at], high[at], width)
                else:
                    t[at] = clip(z - u1[at], low[at], high[at])
                u1[at] += eta_1 * (t[at] - z)
                target[at] = z + u3[at]


@inlined
def _nearest_level(part: Any, levels: Array) -> Any:
    found = tie = full(0.0, part)
    for i in range(1, len(levels)):
        middle, half = (levels[i - 1] + levels[i]) / 2, (levels[i] - levels[i - 1]) / 2
        found += where(part < middle, -half, where(-part < -middle, half, tie))
    return found


@kernel
def nearest(
    symbols: Array, duals_2: Array, real: Array, imag: Array, data: Array, out: Array
) -> None:
    x, u2, sent, b = tiles(symbols), tiles(duals_2), tiles(data), tiles(out)
    for row in range(out.shape[0] * out.shape[1]):
        for k in range(out.shape[2]):
            for t in range(out.shape[3] // WIDTH):
                at = row // out.shape[1], row % out.shape[1], k, t
                value = x[at] - u2[at]
                b[at] = (
                    complex_of(_nearest_level(value.real, real), _nearest_level(value.imag, imag))
                    * sent[at]
                )


@kernel
def _update_x(
    live: Array,
    length: int,
    bins: Array,
    response: Array,
    gain: Array,
    pilots: Array,
    lean: Array,
    turns: Array,
    data: Array,
    projected: Array,
    eta_2: float,
    on_data: Array,
    spectrum: Array,
    symbols: Array,
    duals_2: Array,
) -> None:
    """`Solver` in frequency. Writes x, u2, and over `spectrum` the residual that z leaves."""
    g, filters, known = tiles(response), tiles(gain), parts(pilots)
    leans, sent = tiles(lean), tiles(data)
    b_of, x, u2 = tiles(projected), tiles(symbols), tiles(duals_2)
    heard, r = tiles(spectrum), tiles(on_data)
    antennas, users = response.shape[2], response.shape[3]
    unit, turn = 1 / math.sqrt(length), numbers(turns)
    halves = parts(spectrum)
    errors, estimates = scratch(1, antennas, full(0j, g)), scratch(1, users, full(0j, g))
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        if not live[b, s]:
            continue
        for n in range(antennas):
            for t in range(2 * spectrum.shape[3] // WIDTH):
                halves[b, s, n, t] = (halves[b, s, n, t] * unit - known[b, s, n, t]) * unit
            for d in range(len(bins)):
                on_data[n, d] = spectrum[b, s, n, bins[d]]
        for t in range(on_data.shape[1] // WIDTH):
            for k in range(users):
                estimates[0, k] = (b_of[b, s, k, t] + u2[b, s, k, t]) * turn[b, s, k]
            for n in range(antennas):
                error = r[n, t] * (1 / unit)
                for k in range(users):
                    error -= g[b, s, n, k, t] * estimates[0, k]
                errors[0, n] = error
            for k in range(users):
                at, estimate = (b, s, k, t), estimates[0, k]
                for n in range(antennas):
                    estimate += filters[b, s, k, n, t] * errors[0, n]
                estimates[0, k] = estimate = estimate * sent[at]
                x[at] = estimate = estimate * turn[b, s, k].conjugate()
                u2[at] += eta_2 * (b_of[at] - estimate)
            for n in range(antennas):
                error = full(0j, g)
                for k in range(users):
                    error -= g[b, s, n, k, t] * estimates[0, k]
                r[n, t] += error * unit
        for n in range(antennas):
            for d in range(len(bins)):
                spectrum[b, s, n, bins[d]] = on_data[n, d]
            for t in range(lean.shape[3] // WIDTH):
                heard[b, s, n, t] *= 1 - leans[b, s, n, t]


@kernel
def _update_signal(
    live: Array, targets: Array, residuals: Array, eta_3: float, signals: Array, duals_3: Array
) -> None:
    target, residual, signal, u3 = parts(targets), parts(residuals), parts(signals), parts(duals_3)
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        for n in range(signals.shape[2] * live[b, s]):
            for t in range(2 * signals.shape[3] // WIDTH):
                at = b, s, n, t
                signal[at] = target[at] - residual[at]
                u3[at] += eta_3 * (residual[at] - u3[at])


class Iterations(InPlace):
    def __init__(self, model: ADMM, p: Problem) -> None:
        signal, (bins, _, users) = pilots_in_time(p), p.channel.response.shape[-3:]
        x, u2 = (
            unpacked(zeros(*signal.shape[:2], users, bins, dtype=COMPLEX), bins) for _ in range(2)
        )
        in_time = signal, packed(p.y).copy(), np.zeros_like(signal), np.zeros_like(signal)
        clean, t, u1, u3 = (unpacked(array, p.y.shape[2]) for array in in_time)
        s = State(x, clean, t, u1, u2, u3, model.fixed_step(p))
        super().__init__(model, p, s)
        self._y, self._target = packed(p.y), np.empty_like(packed(s.t))
        self._projected = np.empty_like(packed(s.u2))
        self._on_data = zeros(p.y.shape[3], self.count, dtype=COMPLEX)
        self._data = mask(p.channel.data, self.count)
        self._solver: Solver | None = None

    def layer(self, index: int) -> None:
        s = self.state
        step = s.step or self.model.step(self.p, index)
        scalars = step.rho_1, step.rho_3, *step.dual_steps
        if type(step.update_x) is not Solver or any(getattr(value, "ndim", 0) for value in scalars):
            self.adopt(s[:-1], iteration(self.p.y, s, step)[:-1])
            return
        rho_1, rho_3, eta_1, eta_2, eta_3 = map(float, scalars)
        self._project_symbols(step)
        own = step.project_cells
        width = small(own.width) if type(own) is OntoCells and own.width is not None else _HARD
        _update_z_and_t(
            *(
                self.live,
                self._y,
                self.low,
                self.high,
                packed(s.signal),
                packed(s.u3),
                rho_1,
                rho_3,
            ),
            *(eta_1 * (type(own) is OntoCells), width, packed(s.t), packed(s.u1), self._target),
        )
        if type(own) is not OntoCells:
            z = unpacked(self._target, self.size) - s.u3
            t = own(z - s.u1)
            self.adopt((s.t, s.u1), (t, s.u1 + eta_1 * (t - z)))

        if step.update_x is not self._solver:
            c, gain, lean = self._solver = step.update_x
            self._rotation = None if c.rotation is None else packed(c.rotation)
            self._model = (
                packed(c.response, 2),
                packed(gain, 2),
                four(packed(c.pilots)),
                unless_zero(lean),
                small(c.turns, COMPLEX),
            )
        rotation = self._rotation
        spectrum = transform(
            self._target if rotation is None else self._target * rotation.conj(), self.size
        )
        _update_x(
            *(self.live, self.size, self.bins, *self._model, self._data, self._projected, eta_2),
            *(self._on_data, spectrum, packed(s.symbols), packed(s.u2)),
        )
        residual = transform(spectrum, self.size, inverse=True)
        if rotation is not None:
            residual *= rotation
        _update_signal(self.live, self._target, residual, eta_3, packed(s.signal), packed(s.u3))

    def _project_symbols(self, step: Step) -> None:
        s, onto = self.state, step.project_symbols
        named = type(onto) is OntoSymbols and getattr(onto.p.constellation, "name", None) in NAMES
        if isinstance(onto, OntoSymbols) and named and onto.temperature is None:
            c = onto.p.constellation
            assert isinstance(c, Constellation)
            levels = np.array(c.real_levels, REAL), np.array(c.imag_levels, REAL)
            nearest(packed(s.symbols), packed(s.u2), *levels, self._data, self._projected)
        else:
            self._projected = packed(onto(s.symbols - s.u2))
