"""A report as the central unit works on it: on the data samples alone, and in white noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import times
from unfolded_admm.estimators.link.estimate import ChannelEstimate
from unfolded_admm.estimators.link.phases import phasor
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.report import Modes, Report

_LEAST_GAIN = 0.5  # of a mode, that is undone; a codec has all but dropped a mode below it


class DataSamples(NamedTuple):
    """The n places of the grid [S, M] on which any user sends data."""

    symbols: Tensor  # int [n]
    bins: Tensor  # int [n]
    active: Tensor  # bool [n, 1 or K]
    shape: tuple[int, int]  # S, M

    @classmethod
    def of(cls, frame: Frame) -> "DataSamples":
        where = frame.allocation.any(-1)
        symbols, bins = where.nonzero().mT
        return cls(symbols, bins, frame.allocation[where], (len(where), where.shape[1]))

    def taken(self, grid: Tensor) -> Tensor:
        """From [B, S, M, ...] to [B, n, ...]."""
        return grid[:, self.symbols, self.bins]

    def on_grid(self, values: Tensor) -> Tensor:
        """From [B, n, ...] to [B, S, M, ...], with zeros elsewhere."""
        grid = values.new_zeros(len(values), *self.shape, *values.shape[2:])
        grid[:, self.symbols, self.bins] = values
        return grid


class AccessPoint(NamedTuple):
    """signal = response x + mixing U z + CN(0, I), for B slots and in float64.

    The data x has power 1. `mixing` leads from the antennas to the whitened signal.
    """

    signal: Tensor  # complex [B, n, N]
    response: Tensor  # complex [B, n, N, K], zero for a user without data
    mixing: Tensor  # complex [B, n, N, N]
    unmixing: Tensor  # its inverse, as far as the codec has kept the modes
    noise: Tensor  # complex [B, M, N, N], the covariance at the antennas after `unmixing`
    precision: Tensor  # [B, N], a diagonal that is typically above mixingᴴ mixing
    error_scale: Tensor  # complex [B, n, K], each user's phasor times the RMS of its channel error
    interference: Tensor | None  # U as reported, complex [B, M, N, J]
    correction: ChannelEstimate | None = None  # of the channel so far, in units of `error_scale`

    @classmethod
    def of(cls, report: Report, samples: DataSamples) -> "AccessPoint":
        batch = report.signal.shape[:-3]

        def flat(values: Tensor, axes: int) -> Tensor:
            own, exact = values.shape[-axes:], torch.promote_types(values.dtype, torch.float64)
            return values.expand(*batch, *own).reshape(-1, *own).to(exact)

        if report.modes is None:
            whitening = _Whitening.of_variance(flat(report.variance, 3), samples)
        else:
            rows, gain, variance = report.modes
            modes = Modes(flat(rows, 3), flat(gain, 2), flat(variance, 2))
            whitening = _Whitening.of_modes(modes, samples)

        amplitudes = samples.active * report.frame.amplitudes
        response = samples.taken(flat(report.response_by_symbol, 4)) * amplitudes[:, None]
        phasors = phasor(flat(report.phases, 2))[:, samples.symbols]
        return cls(
            signal=times(whitening.rows, samples.taken(flat(report.signal, 3))),
            response=whitening.mixing @ response,
            mixing=whitening.mixing,
            unmixing=whitening.unmixing,
            noise=whitening.noise,
            precision=whitening.precision,
            error_scale=phasors
            * amplitudes
            * flat(report.response_error, 1).detach().sqrt()[:, None],
            interference=None if report.interference is None else flat(report.interference, 3),
        )

    def residual(self, symbols: Tensor) -> Tensor:
        """What `symbols` [B, n, K] leave unexplained at the antennas, [B, n, N]."""
        return times(self.unmixing, self.signal - times(self.response, symbols))


class _Whitening(NamedTuple):
    """`rows` whitens the reported signal. The other fields are those of `AccessPoint`."""

    rows: Tensor
    mixing: Tensor
    unmixing: Tensor
    noise: Tensor
    precision: Tensor

    @classmethod
    def of_variance(cls, grid: Tensor, samples: DataSamples) -> "_Whitening":
        variance = samples.taken(grid)
        counts = samples.bins.bincount(minlength=samples.shape[1]).clamp_min(1)
        by_bin = samples.on_grid(variance).sum(1) / counts[:, None]
        rows, unmixing, noise = (
            diagonal.to(torch.complex128).diag_embed()
            for diagonal in (variance.rsqrt(), variance.sqrt(), by_bin)
        )
        return cls(rows, rows, unmixing, noise, (1 / variance).mean(1))

    @classmethod
    def of_modes(cls, modes: Modes, samples: DataSamples) -> "_Whitening":
        deviation, undone = modes.variance.sqrt(), modes.gain.clamp_min(_LEAST_GAIN)
        rows = modes.rows / deviation[..., None]
        inverse = torch.linalg.pinv(modes.rows)
        unmixing = inverse * (deviation / undone)[..., None, :]
        # A dropped mode counts with the noise that it had before the codec.
        noise = inverse * (deviation / undone).clamp_min(1).square()[..., None, :] @ inverse.mH
        best = (modes.gain / deviation).square().amax(-1, keepdim=True)
        precision = (best * ofdm.power(modes.rows).sum(-2))[:, samples.bins].mean(1)
        on_samples = (v[:, samples.bins] for v in (rows, rows * modes.gain[..., None], unmixing))
        return cls._make((*on_samples, noise, precision))
