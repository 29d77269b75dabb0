"""How much of the samples' structure a link explains, whatever their scale."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.link import Link
from unfolded_admm.phy.observation import Observation

# The shares of white noise and distortion in the samples' power, of which the best is taken.
_WHITE_SHARES = (0.02, 0.06, 0.15, 0.35, 0.6, 0.8, 0.93, 0.98, 1.0)


def symbols_to_test(count: int, dft_size: int, antennas: int, users: int) -> np.ndarray:
    """Evenly spread positions among `count` symbols: few enough to bound time and memory."""
    most = min(count, 32, max((1 << 19) // (dft_size * antennas * max(antennas, users)), 1))
    return np.linspace(0, count - 1, most).round().astype(int)


def excerpt(observation: Observation) -> Observation:
    """The symbols to test, on one batch axis, in double precision on the CPU."""
    batch = tuple(observation.batch_shape) or (1,)
    sizes = observation.dft_size, observation.antennas, observation.users
    flat = symbols_to_test(int(np.prod(batch)), *sizes)
    index = tuple(torch.tensor(axis) for axis in np.unravel_index(flat, batch))

    def pick(field: Tensor, rank: int) -> Tensor:
        picked = field.detach().expand(*batch, *field.shape[rank:])[index]
        return picked.to("cpu", torch.promote_types(picked.dtype, torch.float64))

    return observation.map(pick).to("cpu")


class Shape(NamedTuple):
    """The mean and the covariance that a link predicts on each bin, at unit mean power."""

    bins: Tensor  # [D]
    mean: Tensor  # complex [B, M, N], from the pilots
    modes: Tensor  # complex [B, D, N, min(N, K)], eigenvectors of G Gᴴ
    powers: Tensor  # [B, D, min(N, K)], its eigenvalues
    weakest: Tensor  # the quarter of the symbols with the lowest SNR, in which noise shows best

    @classmethod
    def of(cls, link: Link) -> "Shape":
        response = link.data_response()
        mean = link.pilot_spectrum().expand(len(response), -1, -1)
        modes, gains, _ = torch.linalg.svd(response, full_matrices=False)
        total = gains.square().sum((1, 2)) + ofdm.power(mean).sum((1, 2))
        unit = (total / mean[0].numel()).clamp_min(1e-300)[:, None, None]
        snr = total / link.noise_power if link.noise_power.all() else total
        weakest = snr.argsort()[: (len(snr) + 3) // 4]
        return cls(link.data_subcarriers, mean / unit.sqrt(), modes, gains.square() / unit, weakest)

    def score(self, samples: Tensor) -> float:
        """The Gaussian log-likelihood of samples [B, M, N] over that of white noise, in nats."""
        return self.compare(samples)[0]

    def compare(self, samples: Tensor) -> tuple[float, float]:
        """The score, and the share of the weakest symbols' power that is unexplained, in dB."""
        spectrum, count = ofdm.to_frequency(samples), samples[0].numel()
        spectrum = spectrum / ofdm.power(spectrum).mean((1, 2), True).clamp_min(1e-300).sqrt()
        white = spectrum.real.new_tensor(_WHITE_SHARES)[:, None]
        match = (spectrum * self.mean.conj()).real.sum((1, 2))
        pilot_energy = ofdm.power(self.mean).sum((1, 2))
        residual = count - 2 * (1 - white).sqrt() * match + (1 - white) * pilot_energy
        along = ofdm.power((self.modes.conj() * spectrum[:, self.bins, :, None]).sum(-2)).flatten(1)
        snr = ((1 - white) / white)[..., None] * self.powers.flatten(1)
        quadratic = (residual - (along * (snr / (1 + snr))).sum(-1)) / white
        log_determinant = count * white.log() + snr.log1p().sum(-1)
        unexplained = (quadratic[0, self.weakest] * white[0] / count).clamp_min(1e-6)
        score = (count - quadratic - log_determinant).amax(0).sum()
        return float(score), float(10 * unexplained.log10().mean())


def explained(observation: Observation) -> float:
    tested = excerpt(observation)
    return Shape.of(tested).score(tested.samples)
