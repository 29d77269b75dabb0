"""Take DC, tones and loud neighbours out of a stream before it is searched."""

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

_ANTENNAS = 8  # that are whitened together
_LEAST_BINS = 32  # of the long DFT, in a band whose covariance is measured
_HEADROOM = 2.0


def whitened(y: np.ndarray, used: Tensor) -> Tensor:
    """y [T, N], with the power in each band and direction cut down to about the usual one.

    The usual power is the median over the directions and the `used` subcarriers, bool [M].
    """
    samples = torch.from_numpy(y - y.mean(0)).to(torch.complex128)
    width = next_fast_len(max(len(y) // (2 * len(used)), _LEAST_BINS))
    bands = next_fast_len(-(-len(y) // width))
    spectrum = torch.fft.fft(samples, bands * width, 0).unflatten(0, (bands, width))
    inside = torch.zeros(bands, dtype=torch.bool)
    inside[used.nonzero()[:, 0] * bands // len(used)] = True
    groups = [_clipped(group, inside) for group in spectrum.split(_ANTENNAS, -1)]
    result = torch.fft.ifft(torch.cat(groups, -1).flatten(0, 1), dim=0)[: len(y)]
    return result / (result.std() + 1e-300)


def _clipped(spectrum: Tensor, inside: Tensor) -> Tensor:
    """[bands, bins, N]."""
    powers, directions = torch.linalg.eigh(spectrum.mH @ spectrum)
    # Dead or copied antennas add directions without any power, which must not count.
    heard = powers[inside][powers[inside] > 1e-7 * powers[inside].amax(-1, keepdim=True)]
    if not len(heard):
        return spectrum
    limit = _HEADROOM * heard.median()
    gains = (limit / powers.clamp_min(limit)).sqrt()
    return spectrum @ ((directions * gains[:, None]) @ directions.mH)
