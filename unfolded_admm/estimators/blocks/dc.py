"""The DC offset that each receiver chain adds, after the frequency offset and before the ADC."""

from torch import Tensor

from unfolded_admm.phy.ofdm import power

_SIGNIFICANT = 6.0  # times its variance; chance gives an estimate more power once in 400 times


def shrunk(estimate: Tensor, variance: Tensor) -> Tensor:
    """Breiman's non-negative garrote: 0 for what may be chance, and little bias for the rest."""
    chance = _SIGNIFICANT * variance
    return estimate * (1 - chance / power(estimate).clamp_min(chance))


def from_samples(y: Tensor, pilots: Tensor, data: Tensor) -> Tensor:
    """The mean [B, 1, 1, N] of y [B, S, M, N], unless the users' signals may have made it.

    A frequency offset leaks their neighbouring bins into it, at a quarter of the power at most.
    """
    mean = y.mean((1, 2), keepdim=True)
    sent = (power(pilots) + data).sum(-1)
    repeated = power(pilots[:, :, 0]).sum(-1).sqrt().sum(-1).square()
    on_dc = repeated + data[:, 0].sum() + sent.mean(-1).sum(-1) / 4
    share = (on_dc / (sent.sum((1, 2)) * y.shape[1]))[:, None, None, None]
    return shrunk(mean, share * power(y - mean).mean((1, 2), keepdim=True) + 1e-12)


def refined(dc: Tensor, residual: Tensor, variance: Tensor) -> Tensor:
    """A step of expectation maximisation on the `residual` in time, of `variance` [B, S, 1, N]."""
    precision = (1 / variance).sum(1, keepdim=True)
    move = (residual.mean(2, keepdim=True) / variance).sum(1, keepdim=True) / precision
    return shrunk(dc + move, 1 / (precision * residual.shape[2]))
