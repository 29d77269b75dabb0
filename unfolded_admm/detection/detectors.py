"""Multi-user detectors. Both return log P(bit = 0) / P(bit = 1), as [..., D, K, bits].

The bits are those of the constellation's Gray labels, most significant first.
"""

import torch
from torch import Tensor

from unfolded_admm.detection.network import Statistics
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.constellations import constellation_named

_DAMPING = 0.5
_LEAST_VARIANCE = 1e-4


def lmmse(statistics: Statistics) -> Tensor:
    """The linear MMSE filter, with the other users' residue taken as Gaussian."""
    return expectation_propagation(statistics, iterations=1)


def expectation_propagation(statistics: Statistics, iterations: int = 4) -> Tensor:
    """Alternate the linear filter with the constellation; the first pass is the LMMSE detector.

    Each user's prior is stood in for by a Gaussian, which is refitted after every pass so that the
    posterior has the mean and the variance that the constellation would give it.
    """
    check_count("iterations", iterations)
    constellation = constellation_named(statistics.constellation)
    points = constellation.tensor(statistics.matched)
    # Gaussians are held as a precision and a shift, which is precision x mean.
    prior_precision = torch.ones_like(statistics.gram[..., 0].real)
    prior_shift = torch.zeros_like(statistics.matched)
    precision, shift = _from_channel(statistics, prior_precision, prior_shift)
    for _ in range(iterations - 1):
        probability = _log_likelihood(points, precision, shift).softmax(-1)
        mean = torch.view_as_complex(probability @ torch.view_as_real(points))
        variance = (probability @ ofdm.power(points) - ofdm.power(mean)).clamp_min(_LEAST_VARIANCE)
        new_precision, new_shift = 1 / variance - precision, mean / variance - shift
        # A user whose stand-in would have a negative variance keeps the old one.
        step = _DAMPING * (new_precision > 0)
        prior_precision = prior_precision + step * (new_precision - prior_precision)
        prior_shift = prior_shift + step * (new_shift - prior_shift)
        precision, shift = _from_channel(statistics, prior_precision, prior_shift)
    return _bit_ratios(_log_likelihood(points, precision, shift), constellation.bits)


def _from_channel(
    statistics: Statistics, precision: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """What the signals say about each user [..., D, K], given Gaussian priors on the others."""
    covariance = torch.linalg.inv_ex(statistics.gram + torch.diag_embed(precision)).inverse
    mean = (covariance @ (statistics.matched + shift)[..., None])[..., 0]
    variance = covariance.diagonal(dim1=-2, dim2=-1).real
    return (1 / variance - precision).clamp_min(0), mean / variance - shift


def _log_likelihood(points: Tensor, precision: Tensor, shift: Tensor) -> Tensor:
    agreement = torch.view_as_real(shift) @ torch.view_as_real(points).T
    return 2 * agreement - precision[..., None] * ofdm.power(points)


def _bit_ratios(log_likelihood: Tensor, bits: int) -> Tensor:
    halves = (log_likelihood.unflatten(-1, (1 << bit, 2, -1)) for bit in range(bits))
    sums = torch.stack([half.logsumexp((-3, -1)) for half in halves], -2)
    return sums[..., 0] - sums[..., 1]
