"""The users' power amplifiers, after Rapp's model."""

from torch import Tensor
from torch.nn.functional import softplus

from unfolded_admm.phy import ofdm
from unfolded_admm.simulation.streams import Stream

KINDS = ("sampled", "handset")
_OVERSAMPLING = 4
_SPREAD_DB, _LARGEST_TURN = 1.0, 0.3  # of a handset's saturation; and of its phase, in radians


def sampled(grid: Tensor, backoff_db: float, smoothness: float) -> Tensor:
    """It acts on the samples of the users' spectra [B, S, M, K], and turns no phase."""
    wave = ofdm.to_time(grid)
    return ofdm.to_frequency(wave * _gain(_log_drive(wave, backoff_db), smoothness))


def handset(grid: Tensor, backoff_db: float, smoothness: float, stream: Stream) -> Tensor:
    """It acts on the continuous waveform, and power control makes up for the power that it loses.

    Each user has a saturation of its own, and a phase that turns as its amplifier saturates.
    """
    drops, _, size, users = grid.shape
    spread, turn = stream.uniform(2, drops, 1, 1, users)
    bins = ofdm.oversampled_bins(size, _OVERSAMPLING)
    fine = grid.new_zeros(drops, grid.shape[1], _OVERSAMPLING * size, users)
    wave = ofdm.to_time(fine.index_copy(2, bins, grid))
    drive = _log_drive(wave, backoff_db + _SPREAD_DB * spread)
    sent = (
        wave * _gain(drive, smoothness) * (1j * _LARGEST_TURN * turn * (2 * drive).sigmoid()).exp()
    )
    before, after = (ofdm.power(v).mean((1, 2), True).clamp_min(1e-30) for v in (wave, sent))
    return ofdm.to_frequency(sent)[:, :, bins] * (before / after).sqrt()


def _log_drive(wave: Tensor, backoff_db: Tensor | float) -> Tensor:
    """The logarithm of the amplitude over the saturation."""
    rms = ofdm.power(wave).mean((1, 2), True).sqrt().clamp_min(1e-20)
    return (wave.abs() / (rms * 10 ** (backoff_db / 20)) + 1e-20).log()


def _gain(log_drive: Tensor, smoothness: float) -> Tensor:
    """(1 + drive^2p)^(-1 / 2p)."""
    return (-softplus(log_drive, 2 * smoothness)).exp()
