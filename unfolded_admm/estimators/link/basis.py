"""The functions of time and frequency in which a slot's channel is expanded.

    G[s, m] = Σ_q Σ_w Σ_l time[s, q] waves[w, m, l] h[q, w, l]

`time` holds orthogonal polynomials, and `waves` the delays of the window. A wide band is cut into
half-overlapping subbands w with a sine taper, which makes the cost linear in the bandwidth.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.frame import Frame

_OCCUPANCY = 0.65  # of the band that a spacing of delays resolves; the rest is oversampling
_MOST_DELAYS, _SUBBAND_DELAYS = 48, 32  # of a whole band, and of each subband of a wider one
_MOST_ORDERS = 16


@dataclass(frozen=True)
class Basis:
    time: Tensor  # [S, Q], each column with the mean square 1; the first is all ones
    bins: Tensor  # int [W, bins of a subband]
    waves: Tensor  # complex [bins of a subband, L]
    taper: Tensor  # [W, bins of a subband]; its squares add up to 1 on each bin
    lags: Tensor  # like `waves`, for the 2 L - 1 differences between two delays
    size: int  # M
    gap: slice  # the bins outside the band, where a single subband has all bins

    @classmethod
    def of(cls, frame: Frame, dtype: torch.dtype) -> "Basis":
        """`dtype` is a real one."""
        size, (first, last) = len(frame.used), frame.delays
        frequencies = torch.fft.fftfreq(size, 1 / size, device=frame.used.device).round().long()
        lowest, highest = (int(end) for end in frequencies[frame.used].aminmax())
        width, taper = highest - lowest + 1, frequencies.new_ones(1, size, dtype=dtype)
        bins, gap = frequencies[None] % size, slice(max(highest + 1, 0), size + min(lowest, 0))
        if (last - first) / _spacing(size, width) + 3 > _MOST_DELAYS:
            widest = _OCCUPANCY * (_SUBBAND_DELAYS - 3) * size / (last - first)
            count = max(math.ceil(2 * width / widest) - 1, 2)
            hop = math.ceil(width / (count + 1))
            frequencies = torch.arange(2 * hop, device=bins.device)
            places = hop * torch.arange(count, device=bins.device)[:, None] + frequencies
            taper = (math.pi * (frequencies + 0.5) / (2 * hop)).sin().to(dtype).repeat(count, 1)
            taper[0, :hop] = taper[-1, hop:] = 1
            bins, taper, width = (lowest + places) % size, taper * (places < width), 2 * hop
        spacing = _spacing(size, width)
        count = math.ceil((last - first) / spacing) + 3  # with one more at each end
        steps = torch.arange(1 - count, count, dtype=torch.float64, device=bins.device) * spacing
        delays = steps[count - 1 :] + first - spacing
        waves, lags = (
            torch.exp(-2j * math.pi / size * frequencies[:, None] * v).to(dtype.to_complex())
            for v in (delays, steps)
        )
        return cls(_polynomials(frame.starts / size).to(dtype), bins, waves, taper, lags, size, gap)

    def without_gap(self) -> "Basis":
        return replace(self, gap=slice(self.gap.start, self.gap.start))

    def subbands(self, values: Tensor, power: int = 1) -> Tensor:
        """[..., M] as [..., W, bins of a subband], with that `power` of the taper."""
        if len(self.bins) == 1:
            return values[..., None, :]
        return ofdm.picked(values, self.bins) * self.taper**power

    def analysed(self, terms: Tensor) -> Tensor:
        """The adjoint of `synthesised`."""
        rows = terms.movedim(2, -1).contiguous()
        if len(self.bins) > 1:
            taps = self.subbands(rows) @ self.waves.conj()
        else:
            above, below = slice(self.gap.start), slice(self.gap.stop, None)
            flat, waves = rows.view(-1, self.size), self.waves.conj()
            taps = (flat[:, above] @ waves[above]).addmm(flat[:, below], waves[below])
            taps = taps.view(*rows.shape[:-1], 1, -1)
        return taps.permute(0, 3, 4, 1, 2, 5)

    def synthesised(self, taps: Tensor, everywhere: bool = False) -> Tensor:
        """From h [B, K, W, Q, N, L] to the terms [B, Q, M, N, K] of `blocks/changing.py`.

        They are 0 outside the band, unless a single subband is to reach `everywhere`.
        """
        taps = taps.permute(0, 3, 4, 1, 2, 5).contiguous()
        if len(self.bins) == 1 and not everywhere:
            above, below = (
                taps @ w.mT for w in (self.waves[: self.gap.start], self.waves[self.gap.stop :])
            )
            gap = taps.new_zeros(*taps.shape[:-1], self.gap.stop - self.gap.start)
            return torch.cat([above, gap, below], -1)[..., 0, :].movedim(-1, 2)
        parts = taps @ self.waves.mT
        if len(self.bins) == 1:
            return parts[..., 0, :].movedim(-1, 2)
        terms = parts.new_zeros(*parts.shape[:-2], self.size)
        return terms.index_add(-1, self.bins.flatten(), (parts * self.taper).flatten(-2)).movedim(
            -1, 2
        )

    def gram(self, weights: Tensor) -> Tensor:
        """Σ_m weights[..., m] conj(waves[m, i]) waves[m, j] within a subband: a Toeplitz matrix."""
        count, by_lag = self.waves.shape[1], weights.to(self.lags) @ self.lags
        index = torch.arange(count, device=weights.device)
        return by_lag[..., index - index[:, None] + count - 1]


def _spacing(size: int, width: int) -> float:
    """Of the delays for `width` bins. Whole samples stay on the grid where it is that fine."""
    spacing = _OCCUPANCY * size / width
    return spacing if spacing >= 2 else 1.0 if spacing >= 1 else 0.5


def _polynomials(starts: Tensor) -> Tensor:
    """Three orders follow 250 km/h over an NR slot, and a longer burst gets more."""
    span = (starts[-1] - starts[0]).item()
    orders = min(len(starts), 3 + max(int(span - 8) // 9, 0), _MOST_ORDERS)
    angle = (2 * (starts.double() - starts[0]) / (span or 1) - 1).clamp(-1, 1).acos()
    chebyshev = (angle[:, None] * torch.arange(orders, device=starts.device)).cos()
    basis, triangle = torch.linalg.qr(chebyshev)
    return basis * triangle.diagonal().sign() * math.sqrt(len(starts))
