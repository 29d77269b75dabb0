"""Receivers from Sionna's detectors, in one pass or with iterative detection and decoding (IDD).

They share our decoder and its schedule, so that a comparison shows the difference in all else.
"""

from typing import Any

import numpy as np
import torch
from sionna.phy import mimo, ofdm
from torch import Tensor

from unfolded_admm.nr.decoder import Memory, limited
from unfolded_admm.nr.user import User
from unfolded_admm.nr.waveform import Waveform
from unfolded_admm.phy.quantisers import bussgang, lloyd_max

DETECTORS = ("lmmse", "lmmse_max_log", "ep", "kbest", "max_log", "ml", "mmse_pic")
_CHUNK = 512  # resource elements that a list detector takes at once; more outgrow the cache


class Peer:
    """For a `PUSCHTransmitter` whose users have one layer each.

    Args:
        transmitter: Sionna's.
        detector: one of `DETECTORS`. "ml" sums over all symbol vectors, and "max_log" takes the
            best, as "kbest" does among its 64.
        exchanges: how often the decoder gives "mmse_pic" a prior. That is its a-posteriori LLR, as
            Studer, Fateh and Seethaler advise.
        iterations: of belief propagation in each exchange.
        final_iterations: the same at the end.
    """

    def __init__(
        self,
        transmitter: Any,
        detector: str,
        exchanges: int = 0,
        iterations: int = 8,
        final_iterations: int = 20,
    ) -> None:
        if detector not in DETECTORS or (exchanges and detector != "mmse_pic"):
            raise ValueError(
                f"detector is {detector!r}. Choose from {', '.join(DETECTORS)}. Only the last "
                "takes a decoder's prior."
            )
        grid, graph = transmitter.resource_grid, transmitter._tb_encoder.ldpc_encoder._bg
        waveform = Waveform.of_sionna(grid)
        self._users = [User(c, waveform, None, graph) for c in transmitter._pusch_configs]
        self._detector = _detector(detector, grid, self._users[0].grant.order, alone=not exchanges)
        self._takes_prior, self._exchanges = detector == "mmse_pic", exchanges
        self._iterations, self._final_iterations = iterations, final_iterations

    def __call__(self, y: Tensor, h: Tensor, error: Tensor, no: Tensor) -> Tensor:
        """The transport blocks [B, users, size], from what Sionna's OFDM detectors take."""
        code, memory = self._users[0].code, Memory()
        signs = torch.stack([user.signs for user in self._users]).float()[:, None]
        prior = signs.new_zeros(len(y), *signs.shape)
        for exchange in range(self._exchanges + 1):
            llr = self._detector(y, h, *[prior] * self._takes_prior, error, no)
            words = (llr * signs).flatten(0, 2)
            if exchange < self._exchanges:
                posterior = limited(words) + code.extrinsic(words, self._iterations, memory)
                prior = limited(posterior).view_as(prior) * signs
        return code.decode(words, self._final_iterations, memory)[0].unflatten(0, (len(y), -1))


def _detector(name: str, grid: Any, order: int, alone: bool) -> Any:
    link, qam = (grid, mimo.StreamManagement(np.ones((1, grid.num_tx), int), 1)), ("qam", order)
    if name in ("lmmse", "lmmse_max_log"):
        method = "app" if name == "lmmse" else "maxlog"
        return ofdm.LinearDetector("lmmse", "bit", method, *link, *qam)
    if name == "ep":
        return ofdm.EPDetector("bit", *link, order)
    if name == "mmse_pic":
        # Without a decoder, it must iterate by itself to cancel anything.
        return ofdm.MMSEPICDetector("bit", "app", *link, 4 if alone else 1, *qam)
    if name == "kbest":
        inner = mimo.KBestDetector("bit", grid.num_tx, 64, *qam)
    else:
        method = "app" if name == "ml" else "maxlog"
        inner = mimo.MaximumLikelihoodDetector("bit", method, grid.num_tx, *qam)

    def in_chunks(y: Tensor, h: Tensor, s: Tensor) -> Tensor:
        batch = y.shape[:-1]
        parts = (
            v.expand(*batch, *v.shape[len(batch) :]).flatten(0, len(batch) - 1) for v in (y, h, s)
        )
        chunks = zip(*(part.split(_CHUNK) for part in parts), strict=True)
        return torch.cat([inner(*chunk) for chunk in chunks]).unflatten(0, batch)

    return ofdm.OFDMDetector(in_chunks, "bit", *link)


class WienerEstimator:
    """The LMMSE channel estimate over the whole grid, for users on DMRS combs of their own.

    Sionna's `PUSCHLMMSEChannelEstimator` filters one axis after the other, and builds matrices
    of gigabytes for a wide band. This filters both at once, in the eigenvectors of each user's
    covariances over time [K, S, S] and frequency [K, M, M].
    """

    def __init__(self, grid: Any, in_time: Tensor, in_frequency: Tensor) -> None:
        mask, sequences = grid.pilot_pattern.mask.bool(), grid.pilot_pattern.pilots
        self._pilots = sequences.new_zeros(mask.shape).masked_scatter(mask, sequences)[:, 0]
        self._axes = [
            (_axis(time, own.any(1)), _axis(frequency, own.any(0)))
            for own, time, frequency in zip(self._pilots, in_time, in_frequency, strict=True)
        ]

    def __call__(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """`no` is a number or [B, 1, N]."""
        found = []
        for pilots, (time, frequency) in zip(self._pilots, self._axes, strict=True):
            (rows, by_time, from_time, to_time), (bins, by_bin, from_bins, to_bins) = (
                time,
                frequency,
            )
            own = pilots[rows][:, bins]
            gain = 1 / (by_time[:, None] * by_bin + no[..., None, None] / own.abs().square().mean())
            c = gain * (from_time @ (y[..., rows, :][..., bins] / own) @ from_bins.T)
            explained = to_time.abs().square() @ gain @ to_bins.abs().square().T
            found.append((to_time @ c @ to_bins.T, (1 - explained).clamp_min(0).expand(y.shape)))
        h, error = (torch.stack(parts, 3)[:, :, :, :, None] for parts in zip(*found, strict=True))
        return h, error


def _axis(covariance: Tensor, sounded: Tensor) -> tuple[Tensor, ...]:
    """The pilots' places, their eigenvalues, and the matrices into and out of the eigenvectors."""
    columns = covariance.to(torch.complex128)[:, sounded]
    values, vectors = torch.linalg.eigh(columns[sounded])
    kept = values > 1e-7 * values[-1]
    into, out = vectors[:, kept].mH.resolve_conj(), columns @ vectors[:, kept]
    return sounded, values[kept].float(), into.to(torch.complex64), out.to(torch.complex64)


class GainControlledADC:
    """A Lloyd–Max ADC behind each antenna's gain control, for Sionna's y [B, 1, N, time]."""

    def __init__(self, y: Tensor, bits: int) -> None:
        adc, deviation = lloyd_max(bits), (y.abs().square().mean(-1, keepdim=True) / 2).sqrt()
        linear = bussgang(adc.levels, adc.thresholds, torch.tensor(2.0, dtype=torch.float64))
        self.output = adc(y / deviation) * deviation
        self.levels = adc.levels.to(deviation) * deviation[:, 0]
        # Bussgang's decomposition, for the peers: y, plus a distortion of this power [B, 1, N].
        self.linearised = self.output / linear.gain.item()
        self.distortion = linear.distortion_power.item() * deviation[..., 0] ** 2
