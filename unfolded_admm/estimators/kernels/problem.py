"""The twin of `problem_of`.

Small arrays are NumPy's here, since a call of PyTorch's costs more than they do.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import Channel
from unfolded_admm.estimators.kernels.arrays import COMPLEX, REAL, Array, packed, unpacked, zeros
from unfolded_admm.estimators.kernels.cells import output_and_cells
from unfolded_admm.estimators.problem import LEAST_NOISE, Problem
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.observation import Observation

_MOST_TAPS = 64  # up to which a few columns of the DFT matrix beat the FFT


@lru_cache(8)
def _dft_columns(bins: bytes, taps: int, size: int) -> Tensor:
    rows = ofdm.dft_rows(torch.tensor(np.frombuffer(bins, np.int64)), taps, size, torch.cdouble)
    return torch.from_numpy(packed(rows))


def _response(channel: Array, is_taps: bool, bins: Array, size: int) -> Array:
    """[B, 1, R or M, N, K] on `bins`, packed."""
    count = channel.shape[2]
    if is_taps and count <= _MOST_TAPS:
        rows = torch.from_numpy(channel.transpose(0, 1, 3, 4, 2).reshape(-1, count))
        found = (rows @ _dft_columns(bins.tobytes(), count, size)).numpy()
        return found.reshape(len(channel), 1, *channel.shape[3:], -1)
    on_all = (
        ofdm.frequency_response(torch.from_numpy(channel), size).numpy() if is_taps else channel
    )
    return packed(torch.from_numpy(on_all[:, :, bins]), 2)


def energy(array: Array) -> Array:
    """Σ |values|² along the last axis."""
    parts = array.view(REAL)
    return np.einsum("...i,...i", parts, parts)


def problem_of(o: Observation, trust_channel: bool = False) -> Problem:
    is_taps, size, bins = o.taps is not None, o.dft_size, o.data_subcarriers.numpy()
    fields = o.channel, o.adc_levels, o.adc_thresholds, o.noise_power, o.channel_error
    channel, levels, thresholds, noise, error = (field.numpy(force=True) for field in fields)
    user_power = np.square(abs(channel)).sum((2, 3)) / (o.antennas * (1 if is_taps else size))
    top_level, reach = abs(levels).max(-1), 8 * np.sqrt(user_power.sum(-1) + noise)
    scale = np.where(reach > 0, np.minimum(top_level, reach), top_level)[..., None, None]
    error = error[..., None, None] * (not trust_channel)
    gain = 1 / (scale * (1 + error))
    channel = (channel * gain[..., None]).astype(COMPLEX, copy=False)

    response, sent = _response(channel, is_taps, bins, size), zeros(1, 1, 1, size)
    sent[..., bins] = 1
    if o.pilots is None:
        pilots = zeros(len(channel), 1, o.antennas, size, dtype=COMPLEX)
    else:
        grid = packed(o.pilots)
        heard = channel.sum(-1, keepdims=True) if grid.shape[2] == 1 else channel
        pilots = _response(heard, is_taps, np.arange(size), size) * grid[:, :, None]
        pilots = pilots[:, :, :, 0] if grid.shape[2] == 1 else pilots.sum(3)
    mismatch = zeros(len(channel), 1, 1, size)
    if error.any():
        sent = sent if o.pilots is None else sent + np.square(abs(grid))
        mismatch += (sent * (error * gain**2 * user_power[..., None])).sum(2, keepdims=True)
    noise = np.maximum(np.square(np.sqrt(noise)[..., None, None] / scale), LEAST_NOISE)
    power = energy(response).sum(-1) + energy(pilots) + mismatch.sum(-1)

    def single(values: Array) -> Tensor:
        return torch.from_numpy(values.astype(REAL))

    adc = single(levels[:, :, None] / scale), single(thresholds[:, :, None] / scale)
    y, cells = output_and_cells(o.cells, *adc)
    spectra = unpacked(pilots, size), unpacked(mismatch, size)
    model = Channel(o.data_subcarriers, unpacked(response, len(bins), 2), *spectra, single(noise))
    alphabet, input_power = constellation_named(o.constellation), power[:, :, None] / size + noise
    return Problem(torch.from_numpy(scale), y, cells, *adc, alphabet, model, single(input_power))
