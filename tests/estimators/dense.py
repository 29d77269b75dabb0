"""The paper's ADMM as it is printed: real vectors, the dense matrix A, no shortcut.

It shares no code with the package. Inputs are NumPy arrays for one OFDM symbol.
"""

import numpy as np
from scipy import linalg


def stacked(values):
    return np.concatenate([values.real.ravel(), values.imag.ravel()])


class DenseADMM:
    """Builds A and factorises I + AᵀA for one channel, in units of the noise power."""

    def __init__(self, taps, dft_size, bins, pilots, noise_power):
        self.unit = np.sqrt(noise_power)
        response = np.fft.fft(taps, dft_size, axis=0) / self.unit
        waves = np.exp(2j * np.pi * np.outer(np.arange(dft_size), np.arange(dft_size)) / dft_size)
        waves /= np.sqrt(dft_size)
        self.g = response[bins]
        a = np.einsum("qd,dnk->qndk", waves[:, bins], self.g)
        a = a.reshape(dft_size * taps.shape[1], -1)
        self.a = np.block([[a.real, -a.imag], [a.imag, a.real]])
        self.p = stacked(waves @ (response * pilots[:, None, :]).sum(-1))
        self.factor = linalg.cho_factor(np.eye(self.a.shape[1]) + self.a.T @ self.a)

    def __call__(self, samples, levels, points, iterations=20, rho=10.0):
        """G x [D, N] in the units of the samples, and x [D, K]."""
        a, p, y = self.a, self.p, stacked(samples) / self.unit
        levels = levels / self.unit
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        cell = np.abs(y[:, None] - levels).argmin(1)
        x, u2 = np.zeros((2, a.shape[1]))
        t, u1, u3, ax = y, 0 * y, 0 * y, 0 * y
        for iteration in range(iterations):
            z = (y + rho * (t + u1 + ax + p - u3)) / (1 + 2 * rho)
            real, imag = np.split(x - u2, 2)
            b = np.concatenate([nearest(real, points.real), nearest(imag, points.imag)])
            if iteration == 0:
                b = 0 * b
            t = np.clip(z - u1, edges[cell], edges[cell + 1])
            x = linalg.cho_solve(self.factor, b + u2 + a.T @ (z - p + u3), check_finite=False)
            ax = a @ x
            u1, u2, u3 = u1 + t - z, u2 + b - x, u3 + z - ax - p
        real, imag = np.split(x, 2)
        symbols = (real + 1j * imag).reshape(len(self.g), -1)
        return np.einsum("dnk,dk->dn", self.g, symbols) * self.unit, symbols


def nearest(values, allowed):
    return allowed[np.abs(values[:, None] - allowed).argmin(1)]


def dense_for(observation):
    """The solver for an `Observation` without batch axes, and the arguments of its call."""
    o = observation
    pilots = np.zeros((o.dft_size, 1)) if o.pilots is None else o.pilots.numpy()
    solver = DenseADMM(
        o.taps.numpy().astype(complex),
        o.dft_size,
        o.data_subcarriers.numpy(),
        pilots,
        o.noise_power.item(),
    )
    return solver, (o.samples.numpy().astype(complex), o.adc_levels.double().numpy())
