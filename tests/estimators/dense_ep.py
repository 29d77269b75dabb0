"""Expectation propagation as a textbook has it: dense matrices, densities divided literally.

It shares no code with the package. Inputs are NumPy arrays for one OFDM symbol.
"""

import numpy as np
from scipy import stats


def divide(mean, variance, prior_mean, prior_variance):
    """CN(mean, variance) / CN(prior_mean, prior_variance)."""
    result = 1 / (1 / variance - 1 / prior_variance)
    return result * (mean / variance - prior_mean / prior_variance), result


def given_cells(mean, variance, noise, low, high):
    """The posterior of z ~ CN(mean, variance) when z + noise lies in the cells."""
    total, parts = variance + noise, []
    for part in np.real, np.imag:
        edges = ((part(edge) - part(mean)) / np.sqrt(total / 2) for edge in (low, high))
        parts.append(stats.truncnorm.stats(*edges, loc=part(mean), scale=np.sqrt(total / 2)))
    noisy, spread = parts[0][0] + 1j * parts[1][0], parts[0][1] + parts[1][1]
    share = variance / total
    posterior = mean + share * (noisy - mean), np.mean(share * noise + share**2 * spread)
    return posterior, np.mean(abs(noisy - mean) ** 2) / np.mean(total - spread)


def given_points(mean, variance, points):
    logits = -(abs(mean[:, None] - points) ** 2) / variance[:, None]
    chance = np.exp(logits - logits.max(1, keepdims=True))
    chance /= chance.sum(1, keepdims=True)
    belief = chance @ points
    return belief, (chance * abs(points - belief[:, None]) ** 2).sum(1)


def blend(old, new, odds):
    return [(a + odds * b) / (1 + odds) for a, b in zip(old, new, strict=True)]


def dense_ep(y, taps, bins, pilots, noise, levels, points, iterations, dampings):
    """x [D, K], G x [D, N], and the mean [D, N] and the variance of the ADC's message."""
    (size, antennas), response = y.shape, np.fft.fft(taps, len(y), axis=0)
    waves = np.exp(2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size) / size**0.5
    a = np.einsum("qd,dnk->qndk", waves[:, bins], response[bins]).reshape(y.size, -1)
    p = (waves @ (response * pilots[:, None, :]).sum(-1)).ravel()
    edges = np.r_[-1e3, (levels[1:] + levels[:-1]) / 2, 1e3]
    real, imag = (abs(part.ravel()[:, None] - levels).argmin(1) for part in (y.real, y.imag))
    low, high = (edges[real + side] + 1j * edges[imag + side] for side in (0, 1))

    count = a.shape[1]
    to_adc, from_adc = (p, np.sum(abs(a) ** 2) / y.size), (p, 1e8 * levels[-1] ** 2)
    from_symbols = np.zeros(count), np.ones(count)
    to_symbols = np.zeros(count), np.full(count, 1e8)
    signal_odds, symbol_odds = (1 / damping - 1 for damping in dampings)
    for _ in range(iterations):
        posterior, surprise = given_cells(*to_adc, noise, low, high)
        mean, variance = divide(*posterior, *to_adc)
        variance *= max(surprise, 1)
        from_adc = blend(from_adc, (mean, variance), signal_odds * from_adc[1] / variance)

        (seen, width), (belief, spread) = to_symbols, given_points(*to_symbols, points)
        precision = np.maximum(1 / np.maximum(spread, 1e-200) - 1 / width, 1 / (4 * width))
        precision = np.maximum(precision, 0.2 / np.maximum(spread, 1e-200))
        mean = (belief * (precision + 1 / width) - seen / width) / precision
        variance = 1 / precision + 1e-7
        odds = symbol_odds * (from_symbols[1] / variance) ** 0.25
        from_symbols = blend(from_symbols, (mean, variance), odds)

        (r, w), (b, lam) = from_adc, from_symbols
        covariance = np.linalg.inv(a.conj().T @ a / w + np.diag(1 / lam))
        x = covariance @ (a.conj().T @ (r - p) / w + b / lam)
        to_symbols = divide(x, covariance.diagonal().real, b, lam)
        to_adc = divide(a @ x + p, np.trace(a @ covariance @ a.conj().T).real / y.size, r, w)

    def on_data(values):
        return (waves.conj().T @ values.reshape(size, antennas))[bins]

    return x.reshape(len(bins), -1), on_data(a @ x), on_data(from_adc[0]), from_adc[1]
