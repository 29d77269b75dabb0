"""The twins of `learning/values.py` and `learning/features.py`.

The lanes are OFDM symbols here: values and features are [name, user, link · S + symbol].
"""

from typing import Any

import numpy as np
import torch

from unfolded_admm.estimators.kernels.arrays import REAL, Array
from unfolded_admm.estimators.kernels.elementary import exp, log, squash
from unfolded_admm.estimators.kernels.grids import numbers, scratch, tiles
from unfolded_admm.estimators.kernels.jit import inlined, kernel
from unfolded_admm.estimators.kernels.lanes import WIDTH, first, full, maximum, power, total, where
from unfolded_admm.estimators.learning.values import RANGE, LearnedValues

NAMES = (
    *("softness", "cell_gain", "rho_signal", "signal_step", "dual_gain", "output_step"),
    *("temperature", "symbol_gain", "rho_symbol", "symbol_step"),
)
SOFTNESS, CELL_GAIN, RHO_SIGNAL, SIGNAL_STEP, DUAL_GAIN, OUTPUT_STEP = range(6)
TEMPERATURE, SYMBOL_GAIN, RHO_SYMBOL, SYMBOL_STEP = range(6, 10)
CONDITIONS = 8  # the link's features that no layer changes


@kernel
def features(
    live: Array,
    length: int,
    to_adc_variance: Array,
    from_adc_variance: Array,
    surprise: Array,
    noise_power: Array,
    to_symbols: Array,
    to_variance: Array,
    from_symbols: Array,
    from_variance: Array,
    data: Array,
    link: Array,
    users: Array,
) -> None:
    """What changes in `of_link`, and `of_users`."""
    seen, doubt = tiles(to_symbols), tiles(to_variance)
    sent, noise = tiles(data), numbers(noise_power)
    prior, lam, zero = tiles(from_symbols), tiles(from_variance), full(0.0, sent)
    for row in range(live.size):
        b, s = row // live.shape[1], row % live.shape[1]
        to_adc = from_adc = surprises = 0.0
        for n in range(surprise.shape[2]):
            to_adc += np.log(1 + to_adc_variance[b, s, n] / noise[b, s, n]) / surprise.shape[2]
            from_adc += np.log(from_adc_variance[b, s, n] / noise[b, s, n]) / surprise.shape[2]
            surprises += np.log(surprise[b, s, n] + 0.1) / surprise.shape[2]
        link[CONDITIONS, 0, row], link[CONDITIONS + 1, 0, row] = to_adc / 3, from_adc / 3
        link[CONDITIONS + 2, 0, row] = 3 * surprises
        for k in range(users.shape[1] * live[b, s]):
            count = snr = variance = share = scatter = zero
            for t in range(to_symbols.shape[3] // WIDTH):
                at = b, s, k, t
                own = where(first(length - WIDTH * t), sent[at] + 1e-6, 0)
                weight = own / (lam[at] + doubt[at])
                count, snr, variance = count + own, snr + own / doubt[at], variance + own * lam[at]
                share = share + weight * lam[at]
                scatter = scatter + weight * power(seen[at] - prior[at])
            unit = 1 / total(count)
            users[0, k, row], users[1, k, row] = total(snr) * unit, total(variance) * unit
            users[2, k, row], users[3, k, row] = 4 * total(share) * unit, total(scatter) * unit
    of_link, of_users = tiles(link), tiles(users)
    for t in range(link.shape[2] // WIDTH):
        for f in range(CONDITIONS + 1, CONDITIONS + 3):
            of_link[f, 0, t] = squash(of_link[f, 0, t], 3.0)
        for k in range(users.shape[1]):
            of_users[0, k, t] = squash(log(abs(of_users[0, k, t]) + 1e-30) * (1 / 3), 3.0)
            of_users[1, k, t] = log(abs(of_users[1, k, t]) + 0.01) * 0.5 + 1
            of_users[3, k, t] = squash(maximum(of_users[3, k, t] - 1, 0), 4.0)


def weights_of(learned: LearnedValues) -> tuple[Array, ...]:
    """For `network`, with each value's column in `NAMES`' order if it is one of them."""
    own = list(learned.logarithms)
    order = [name for name in NAMES if name in own] + [name for name in own if name not in NAMES]
    tables = (
        torch.stack(list(table.parameters(recurse=False))).numpy(force=True)
        for table in (learned.logarithms, learned.link_out, learned.user_out)
    )
    places = [(order.index(name), learned.pace[name]) for name in own]
    others = (w.numpy(force=True) for w in (learned.biases, learned.link_in, learned.user_in))
    return tuple(np.ascontiguousarray(w, REAL) for w in (*tables, *others, places))


@inlined
def _weighted(inputs: Any, k: int, t: int, weights: Array, column: int, start: Any) -> Any:
    for f in range(weights.shape[0]):
        start += inputs[f, k, t] * weights[f, column]
    return start


@kernel
def network(
    link: Array,
    users: Array,
    index: int,
    logs: Array,
    link_out: Array,
    user_out: Array,
    biases: Array,
    link_in: Array,
    user_in: Array,
    places: Array,
    out: Array,
) -> None:
    """`LearnedValues.forward`."""
    of_link, of_users, values, zero = tiles(link), tiles(users), tiles(out), full(0.0, tiles(out))
    width, per_link = link_out.shape[1], len(logs) - len(user_out)
    hidden = scratch(3, width, zero)  # of the link, the context, and of a user
    for t in range(out.shape[2] // WIDTH):
        for h in range(width):
            hidden[0, h] = squash(
                _weighted(of_link, 0, t, link_in, h, zero + biases[index, h]), 1.0
            )
            hidden[1, h] = _weighted(
                of_link, 0, t, link_in, width + h, zero + biases[index, width + h]
            )
        for k in range(out.shape[1]):
            for h in range(width):
                hidden[2, h] = squash(_weighted(of_users, k, t, user_in, h, hidden[1, h]), 1.0)
            for name in range(per_link * (k > 0), len(logs)):
                shift = zero
                for h in range(width):
                    shift += hidden[0, h] * link_out[name, h]
                for h in range(width * (name >= per_link)):
                    shift += hidden[2, h] * user_out[name - per_link, h]
                shift = logs[name, index] + squash(shift * (4 / width), RANGE)
                values[int(places[name, 0]), k, t] = exp(places[name, 1] * shift)


@kernel
def adjust(link: Array, users: Array, on_slot: bool, out: Array) -> None:
    """What `UnfoldedADMM.values` does to the network's output."""
    of_link, of_users, v = tiles(link), tiles(users), tiles(out)
    for t in range(out.shape[2] // WIDTH):
        v[OUTPUT_STEP, 0, t] = v[OUTPUT_STEP, 0, t] / (1 + v[OUTPUT_STEP, 0, t])
        if not on_slot:
            v[SOFTNESS, 0, t] *= exp(maximum(of_link[0, 0, t] * 0.5 - 0.3, 0))
            for k in range(out.shape[1]):
                v[TEMPERATURE, k, t] *= 1 + of_users[3, k, t]
