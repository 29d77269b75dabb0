"""Mistakes that only the constellation shows: turned symbols, and a delay where no pilot is."""

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.observation import Observation

_SIGNIFICANT = 6.0  # standard deviations
_MOST_CHANNEL_ERROR = 0.02  # a worse estimate turns symbols by itself


def symbol_cause(observation: Observation) -> str | None:
    """Raising symbols to the order of their constellation's symmetry strips the data off."""
    if (observation.channel_error > _MOST_CHANNEL_ERROR).any():
        return None
    constellation = constellation_named(observation.constellation)
    order = 4 if constellation.name.endswith("qam") else len(constellation.points)
    expected = np.mean(np.array(constellation.points) ** order).conjugate()
    stripped = _clearest_symbols(observation, order) ** order * expected
    deviation = (ofdm.power(stripped).sum() / 2).sqrt()

    size = observation.dft_size
    by_frequency = stripped.new_zeros(size)
    by_frequency.index_add_(0, order * observation.data_subcarriers % size, stripped.sum(0))
    by_lag = torch.fft.ifft(by_frequency, norm="forward") / deviation.clamp_min(1e-300)
    if by_lag[0].real < -_SIGNIFICANT and by_lag[0].abs() > 0.9 * by_lag.abs().max():
        return (
            f"the symbols are turned by about {180 / order:g}° against {constellation.name}, whose "
            f"first point is {constellation.points[0]:.3g}. Multiply the channel by that turn, "
            "and divide pilots by it"
        )
    if by_lag.real.max() > max(_SIGNIFICANT, 3 * by_lag[0].real):
        return delay_cause(shortest_lag(by_lag.real))
    return None


def shortest_lag(correlation: Tensor) -> int:
    """Where a circular correlation peaks. A comb repeats in time, so peaks can tie."""
    size, peak = len(correlation), correlation.max()
    lags = (torch.arange(size) + size // 2) % size - size // 2
    peaks = lags[correlation >= peak - 1e-3 * peak.abs()]
    return int(peaks[peaks.abs().argmin()])


def delay_cause(lag: int) -> str:
    return (
        f"the channel is shifted in time: the samples come {abs(lag)} "
        f"{'later' if lag > 0 else 'earlier'} than it predicts. Check where the DFT window "
        "starts, and which tap has no delay"
    )


def _clearest_symbols(observation: Observation, order: int) -> Tensor:
    """On each data bin, a linear estimate of one user's symbol [B, D]; 0 where none stands out."""
    power = observation.antenna_power().mean(-1)[:, None, None].clamp_min(1e-300)
    spectrum = ofdm.to_frequency(observation.samples)
    spectrum = spectrum / ofdm.power(spectrum).mean((1, 2), True).clamp_min(1e-300).sqrt()
    g = observation.data_response() / power.sqrt()[..., None]
    disturbance = (observation.noise_power[:, None, None] / power + 0.1)[..., None]
    filters = torch.linalg.solve(g @ g.mH + disturbance * torch.eye(observation.antennas), g)
    own, user = (filters.conj() * g).sum(-2).real.max(-1)
    best = filters.take_along_dim(user[..., None, None], -1).conj()
    others = ((best * g).sum(-2).abs() ** order).sum(-1) - own**order
    symbols = (best[..., 0] * spectrum[:, observation.data_subcarriers]).sum(-1)
    return symbols * (others < 0.3 * own**order)
