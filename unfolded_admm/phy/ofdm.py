"""The OFDM channel operator. Time or frequency comes first, then antenna, then user."""

import torch
from torch import Tensor


def to_frequency(samples: Tensor) -> Tensor:
    """The unitary DFT of [..., M, N]."""
    return torch.fft.fft(samples, dim=-2, norm="ortho") if samples.numel() else samples


def to_time(spectrum: Tensor) -> Tensor:
    """The unitary inverse DFT of [..., M, N]."""
    return torch.fft.ifft(spectrum, dim=-2, norm="ortho")


def oversampled_bins(dft_size: int, factor: int) -> Tensor:
    """Where the bins lie in a DFT that is `factor` times as long: int [M]."""
    bins = torch.arange(dft_size)
    return bins + (factor - 1) * dft_size * (2 * bins >= dft_size)


def dft_rows(bins: Tensor, taps: int, dft_size: int, dtype: torch.dtype) -> Tensor:
    """exp(-j 2π m r / M), complex [bins, taps]."""
    turns = bins[:, None] * torch.arange(taps, device=bins.device) % dft_size
    return torch.exp(turns.to(dtype.to_real()) * (-2j * torch.pi / dft_size))


def frequency_response(taps: Tensor, dft_size: int, bins: Tensor | None = None) -> Tensor:
    """G = fft(taps, M), unnormalised: [..., R, N, K] to [..., M, N, K], or to the `bins` alone."""
    if taps.shape[-3] > 64:
        response = torch.fft.fft(taps, dft_size, dim=-3)
        return response if bins is None else response[..., bins, :, :]
    # A short channel needs only a few columns of the DFT matrix.
    bins = torch.arange(dft_size, device=taps.device) if bins is None else bins
    rows = dft_rows(bins, taps.shape[-3], dft_size, taps.dtype)
    return (rows @ taps.flatten(-2)).unflatten(-1, taps.shape[-2:])


def path_response(delays: Tensor, dft_size: int) -> Tensor:
    """exp(-j 2π f τ / M) for any delays τ [...], with -M/2 ≤ f < M/2: complex [..., M]."""
    frequencies = torch.fft.fftfreq(dft_size, dtype=delays.dtype, device=delays.device)
    return torch.exp(-2j * torch.pi * delays[..., None] * frequencies)


def carrier_rotations(starts: Tensor, carrier_hz: float, sample_rate_hz: float) -> Tensor:
    """The phase that TS 38.211, 5.4 puts on each symbol, exp(-j 2π f₀ t): complex128 [S].

    t is the time of the symbol's first sample after its prefix. `starts` counts it in samples.
    """
    return torch.exp(-2j * torch.pi * (starts.double() * (carrier_hz / sample_rate_hz % 1) % 1))


def through_channel(response: Tensor, symbols: Tensor) -> Tensor:
    """G[m] s[m]: [..., M, N, K] and [..., M, K or 1] to [..., M, N]."""
    return (response * symbols[..., None, :]).sum(-1)


def through_taps(taps: Tensor, grid: Tensor) -> Tensor:
    """G[m] s[m] on all M bins, from taps [..., R, N, K] and a grid [..., M, K or 1]."""
    if grid.shape[-1] == 1:
        taps = taps.sum(-1, keepdim=True)
    return through_channel(frequency_response(taps, grid.shape[-2]), grid)


def power(values: Tensor) -> Tensor:
    """|values|², without the square root of `abs`."""
    return (values * values.conj()).real


def amplitude(power: Tensor) -> Tensor:
    """√power. As with a norm, the gradient at 0 is 0, where that of the root is infinite."""
    if not power.requires_grad:
        return power.sqrt()
    return power.where(power > 0, 1.0).sqrt() * (power > 0)


def energy(values: Tensor) -> Tensor:
    """Σ |values|² along the last axis."""
    return torch.linalg.vector_norm(torch.view_as_real(values), dim=(-2, -1)).square()


def picked(values: Tensor, places: Tensor) -> Tensor:
    """values[..., places], which `gather` gives several times as fast as indexing does."""
    index = places.flatten().expand(*values.shape[:-1], -1)
    return values.gather(-1, index).unflatten(-1, places.shape)


def response_by_symbol(
    response: Tensor, phases: Tensor, terms: Tensor | None, weights: Tensor | None
) -> Tensor:
    """The weighted `terms`, or without them the `response` rotated by the users' `phases`."""
    if terms is None or weights is None:
        phasors = torch.polar(torch.ones_like(phases), phases)
        return response[..., None, :, :, :] * phasors[..., None, None, :]
    return torch.einsum("...qmnk,...sqk->...smnk", terms, weights)
