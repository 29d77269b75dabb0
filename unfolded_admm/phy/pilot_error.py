"""How much of each user's channel a pattern of pilots leaves unknown."""

import math

import torch
from torch import Tensor

_SNR = 1e4  # of a pilot; high, so that only what the pattern hides stays unknown
_MOST_TAPS = 48  # in one subband


class PilotError:
    """The LMMSE error for equally strong taps, as a share of the channel on a user's own bins.

    A long delay window is judged in subbands, each as a smaller DFT with fewer taps, so the cost
    is linear in the bandwidth.

    Args:
        pilots: complex128 [..., S, M, K], with a largest power of 1 for each user.
        own: bool [K or 1, M], each user's data bins.
        taps: the length of the delay window.
    """

    def __init__(self, pilots: Tensor, own: Tensor, taps: int) -> None:
        bins, users = pilots.shape[-2:]
        subbands = math.ceil(taps / _MOST_TAPS)
        width = math.ceil(bins / subbands)
        count = round(taps * width / bins)
        pilots = _in_subbands(pilots.movedim(-1, -3), subbands, width)
        rows = [(user.conj() * pilots).sum(-3) for user in pilots.split(1, -4)]
        products = torch.stack(rows, -4).movedim(-2, -4)
        # Each pair of users has a Toeplitz block. Both are [..., subbands, K, (K,) lags].
        self._gram = _by_lag(products, count) * (_SNR / count)
        weights = own.double() / own.sum(-1, keepdim=True).clamp_min(1)
        weights = _in_subbands(weights.expand(users, -1), subbands, width).transpose(0, 1)
        self._overlap = _by_lag(weights, count)

    def surely_below(self, share: float) -> bool:
        """A sufficient test that takes one Cholesky factorisation and no inverse.

        Take each user's overlap to have a unit diagonal. If the posterior precision exceeds it by
        the factor 1 / share, no error on that user's bins can be above `share`.
        """
        total = self._overlap[..., self._overlap.shape[-1] // 2].real.clamp_min(1e-300)
        margin = self._gram.clone()
        margin.diagonal(0, -3, -2).sub_((self._overlap / (share * total[..., None])).mT)
        return not torch.linalg.cholesky_ex(_precision(margin)).info.any()

    def alone(self) -> Tensor:
        """[..., K], if each user had the air to itself."""
        gram = self._gram.diagonal(0, -3, -2).mT[..., None, None, :]
        return self._share(torch.linalg.inv(_precision(gram)))

    def together(self) -> Tensor:
        """[..., K], with all users' pilots on the air."""
        users = self._gram.shape[-2]
        error = torch.linalg.inv(_precision(self._gram))
        blocks = error.unflatten(-1, (users, -1)).unflatten(-3, (users, -1))
        return self._share(blocks.diagonal(0, -4, -2).movedim(-1, -3))

    def _share(self, error: Tensor) -> Tensor:
        """From the covariances [..., subbands, K, taps, taps] of the taps' errors."""
        return (error * _toeplitz(self._overlap).mT).sum((-4, -2, -1)).real / error.shape[-1]


def _in_subbands(values: Tensor, subbands: int, width: int) -> Tensor:
    """[..., M] to [..., subbands, width], from the lowest frequency up."""
    spare = subbands * width - values.shape[-1]
    padded = torch.nn.functional.pad(torch.fft.fftshift(values, -1), (0, spare))
    return padded.unflatten(-1, (subbands, width))


def _by_lag(spectrum: Tensor, count: int) -> Tensor:
    """The correlation at the lags from 1 - count to count - 1."""
    lags = torch.arange(1 - count, count, device=spectrum.device) % spectrum.shape[-1]
    return torch.fft.ifft(spectrum, norm="forward")[..., lags]


def _toeplitz(by_lag: Tensor) -> Tensor:
    return by_lag.unfold(-1, by_lag.shape[-1] // 2 + 1, 1).flip(-1)


def _precision(gram: Tensor) -> Tensor:
    """The identity plus the block Toeplitz matrix of `gram` [..., K, K, lags]."""
    matrix = _toeplitz(gram).transpose(-3, -2).flatten(-2).flatten(-3, -2)
    matrix.diagonal(0, -2, -1).add_(1)
    return matrix
