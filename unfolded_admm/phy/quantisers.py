"""Scalar quantisers, symmetric about zero, and their Bussgang decomposition."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

MAX_BITS = 8
ADC_KINDS = ("lloyd_max", "uniform")


@dataclass(frozen=True)
class Quantiser:
    """Maps a real value to the nearest of `levels`, a float64 tensor [Q] in ascending order."""

    levels: Tensor
    distortion: float  # mean squared error on the source it was designed for

    @property
    def thresholds(self) -> Tensor:
        return midpoints(self.levels)

    def index(self, values: Tensor) -> Tensor:
        """The cell [low, high) that each real value falls in."""
        return torch.bucketize(values.contiguous(), self.thresholds.to(values), right=True)

    def __call__(self, values: Tensor) -> Tensor:
        """Quantise; real and imaginary parts go apart."""
        if values.is_complex():
            return torch.view_as_complex(self(torch.view_as_real(values.resolve_conj())))
        return self.levels.to(values).take(self.index(values))


def midpoints(levels: Tensor) -> Tensor:
    return (levels[..., 1:] + levels[..., :-1]) / 2


def gaussian_quantiser(kind: str, bits: int) -> Quantiser:
    """The best quantiser of a kind in `ADC_KINDS` for a real Gaussian of variance 1."""
    if kind not in ADC_KINDS:
        raise ValueError(f"adc_kind {kind!r} is unknown. Choose from {', '.join(ADC_KINDS)}.")
    return lloyd_max(bits) if kind == "lloyd_max" else uniform(bits)


@cache
def lloyd_max(bits: int) -> Quantiser:
    """The minimum-distortion quantiser for a real Gaussian of variance 1."""
    half = _half_count(bits)

    def off_centre(levels: np.ndarray) -> np.ndarray:
        mass, moment = _gaussian_cells(levels)
        return levels - moment / mass

    # Lloyd's iteration needs about Q² steps, so find its fixed point by Newton's method, from
    # the high-resolution solution: the quantiles of a Gaussian of variance 3.
    start = math.sqrt(3) * special.ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half))
    positive = optimize.root(off_centre, start, tol=1e-13).x
    return _mirrored(positive, _gaussian_distortion(positive))


@cache
def uniform(bits: int) -> Quantiser:
    """The mid-rise uniform quantiser whose step is best for a real Gaussian of variance 1."""
    steps = np.arange(_half_count(bits)) + 0.5
    best = optimize.minimize_scalar(
        lambda step: _gaussian_distortion(step * steps), bounds=(0.01, 2), options={"xatol": 1e-10}
    )
    return _mirrored(best.x * steps, best.fun)


def fit_lloyd_max(samples: Tensor, bits: int, iterations: int = 100) -> Quantiser:
    """The symmetric Lloyd-Max quantiser of the real and imaginary parts in `samples`."""
    parts = torch.view_as_real(samples.resolve_conj()) if samples.is_complex() else samples
    if parts.numel() == 0 or not parts.isfinite().all():
        raise ValueError("samples is empty or holds NaN or infinity. Pass finite values.")
    magnitudes = parts.detach().cpu().double().abs().reshape(1, -1)
    positive, distortion = fit_positive_levels(magnitudes, bits, iterations)
    return _mirrored(positive[0].numpy(), distortion.item())


def fit_positive_levels(magnitudes: Tensor, bits: int, iterations: int) -> tuple[Tensor, Tensor]:
    """Lloyd's iteration on each row of [..., n]: levels [..., 2^(bits-1)] and distortion [...]."""
    rms = magnitudes.square().mean(-1, keepdim=True).sqrt()
    gaussian = lloyd_max(bits).levels[_half_count(bits) :].to(magnitudes)
    # On a source with short tails the Gaussian start leaves outer cells empty for good, so a
    # second start ends at the largest sample.
    scales = rms, magnitudes.amax(-1, keepdim=True) / gaussian[-1]
    (levels, distortion), (other, other_distortion) = (
        _lloyd(magnitudes, scale * gaussian, iterations) for scale in scales
    )
    better = other_distortion < distortion
    return other.where(better[..., None], levels), other_distortion.where(better, distortion)


def _lloyd(magnitudes: Tensor, levels: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    for _ in range(iterations):
        cell = torch.searchsorted(midpoints(levels), magnitudes, right=True)
        levels = levels.scatter_reduce(-1, cell, magnitudes, "mean", include_self=False)
    cell = torch.searchsorted(midpoints(levels), magnitudes, right=True)
    return levels, (magnitudes - levels.gather(-1, cell)).square().mean(-1)


class Bussgang(NamedTuple):
    """output = offset + gain * (input + distortion), the distortion uncorrelated with the input."""

    gain: Tensor
    offset: Tensor  # of the real and of the imaginary part
    distortion_power: Tensor  # per complex sample, referred to the input


def bussgang(levels: Tensor, thresholds: Tensor, power: Tensor) -> Bussgang:
    """Decompose an ADC ([..., Q], [..., Q-1]) fed a complex Gaussian of `power` [...]."""
    # A fine ADC's distortion is a small difference of large terms, hence float64.
    deviation = (power.double() / 2).sqrt()[..., None]
    scaled, edges = levels / deviation, thresholds / deviation
    above, jump = torch.special.ndtr(-edges), scaled.diff()
    gain = (jump * torch.exp(-edges.square() / 2)).sum(-1) / math.sqrt(2 * math.pi)
    mean = scaled[..., 0] + (jump * above).sum(-1)
    variance = scaled[..., 0] ** 2 + (scaled.square().diff() * above).sum(-1) - mean**2
    gain = gain.clamp_min(1e-6)
    excess = (variance / gain**2 - 1).clamp_min(1e-9)
    return Bussgang(gain.to(power), (mean * deviation[..., 0]).to(power), excess.to(power) * power)


def _half_count(bits: int) -> int:
    if isinstance(bits, bool) or bits not in range(1, MAX_BITS + 1):
        raise ValueError(f"bits is {bits!r}. Use a whole number from 1 to {MAX_BITS}.")
    return 1 << (int(bits) - 1)


def _gaussian_cells(positive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Probability and first moment of a standard Gaussian in each positive cell."""
    edges = np.concatenate([[0], (positive[1:] + positive[:-1]) / 2, [np.inf]])
    return -np.diff(special.ndtr(-edges)), -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * np.pi)


def _gaussian_distortion(positive: np.ndarray) -> float:
    mass, moment = _gaussian_cells(positive)
    return float(1 + 2 * np.sum(positive**2 * mass - 2 * positive * moment))


def _mirrored(positive: np.ndarray, distortion: float) -> Quantiser:
    return Quantiser(torch.from_numpy(np.r_[-positive[::-1], positive]), float(distortion))
