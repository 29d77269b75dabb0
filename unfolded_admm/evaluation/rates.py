"""The rate that a decoder can reach from LLRs, and the time and band that a slot takes."""

import math

import numpy as np
from scipy import optimize

from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.slots import data_mask

_LOG_SCALES = -10.0, 10.0  # the range of the search


def achievable_rate(llr: np.ndarray, bits: np.ndarray) -> float:
    """The generalised mutual information of a bit-wise decoder, in bits for each symbol.

    `llr` [symbols, B] is positive for a 1, and `bits` are those that were sent. With L = llr for a
    1 and -llr for a 0, the rate is the largest B (1 - mean log₂(1 + exp(-s L))) over s ≥ 0.
    """
    signed = np.where(bits, llr, -llr).astype(float)

    def loss(log_scale: float) -> float:
        return np.logaddexp(0, -math.exp(log_scale) * signed).mean() / math.log(2)

    least = optimize.minimize_scalar(loss, bounds=_LOG_SCALES, options={"xatol": 0.01}).fun
    return llr.shape[-1] * max(1 - float(least), 0.0)


def slot_duration_s(s: SlotScenario) -> float:
    return s.symbols * (s.dft_size + s.prefix) / s.bandwidth_hz


def symbol_rate_hz(s: SlotScenario) -> float:
    """The data symbols that a user sends in a second."""
    return int(data_mask(s).sum()) / slot_duration_s(s)


def occupied_band_hz(s: SlotScenario) -> float:
    """The subcarriers that carry the users' data or pilots."""
    return (len(s.user_band()) + s.pilot_subcarriers) * s.spacing_hz
