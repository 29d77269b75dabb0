"""The twin of `blocks/distortion.py`."""

import math

from unfolded_admm.estimators.blocks.distortion import (
    LARGEST_UNIT,
    LEAST_DOUBT,
    MARGIN,
    USUAL_EXCESS,
)
from unfolded_admm.estimators.kernels.arrays import Array
from unfolded_admm.estimators.kernels.grids import scratch, tiles
from unfolded_admm.estimators.kernels.jit import kernel
from unfolded_admm.estimators.kernels.lanes import WIDTH, full, inner, power, total
from unfolded_admm.estimators.kernels.symbols import belief, opened


@kernel
def learn(
    live: Array,
    to_symbols: Array,
    to_variance: Array,
    surprise: Array,
    points: Array,
    sizes: Array,
    prior: Array,
    data: Array,
    distortion: Array,
) -> None:
    """`distortion_block`. A Gaussian user stays at 1."""
    alphabet, seen = opened(points, sizes, prior), tiles(to_symbols)
    doubts, sent = tiles(to_variance), tiles(data)
    sharing, zero = live.shape[1] // distortion.shape[1], full(0.0, sent)
    count = to_symbols.shape[3] // WIDTH
    means, spreads = scratch(1, count, full(0j, zero)), scratch(1, count, zero)
    for b in range(distortion.shape[0]):
        for g in range(distortion.shape[1]):
            for k in range(distortion.shape[2] * live[b, g]):
                delta = distortion[b, g, k]
                kept = max(1 - delta, 1e-3)
                root = math.sqrt(kept)
                weights = regrets = squares = gaps = risks = variances = zero
                for s in range(g * sharing, (g + 1) * sharing):
                    widened = 0.0
                    for n in range(surprise.shape[2]):
                        widened += surprise[b, s, n] / surprise.shape[2]
                    narrowing = 1 / max(widened - USUAL_EXCESS, 1.0)
                    for t in range(to_symbols.shape[3] // WIDTH):
                        r, v = seen[b, s, k, t], doubts[b, s, k, t] * narrowing
                        means[0, t], spreads[0, t] = belief(
                            r * (1 / root), (v + delta) * (1 / kept), alphabet, b, s, k, t
                        )
                    for t in range(to_symbols.shape[3] // WIDTH):
                        r, v = seen[b, s, k, t], doubts[b, s, k, t] * narrowing
                        a, spread = means[0, t], spreads[0, t]
                        trust, risk, weight = v / (v + delta), v / (1 + v), sent[b, s, k, t] / v
                        move = trust * (a * root - r)
                        gap = move + r * risk
                        term = weight * (
                            inner(gap, move) + trust * (delta + trust * spread * kept) - risk
                        )
                        weights, regrets = weights + weight, regrets + term
                        squares = squares + term * term
                        gaps, risks = gaps + weight * power(gap), risks + weight * risk
                        variances += sent[b, s, k, t]
                share = 1 / (total(weights) + 1e-30)
                regret, size = total(regrets) * share, total(gaps) * share
                mean_risk, mean_v = total(risks) * share, total(variances) * share + 1e-30
                belief_in = mean_v / (mean_v + delta)
                doubt = math.sqrt(total(squares)) * share + MARGIN * size + LEAST_DOUBT * mean_risk
                curvature = max(size - regret, 0.2 * size + 0.05 * mean_risk * belief_in**2 + 1e-20)
                step = max((regret - doubt * belief_in**3) / curvature, -1.0)
                step *= min(mean_v + delta, LARGEST_UNIT)
                distortion[b, g, k] = min(max(delta + step, 1.0 * (alphabet[1][k, 0] == 0)), 1.0)
