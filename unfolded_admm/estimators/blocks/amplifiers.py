"""A user's amplifier adds a function of its waveform s, which has the power 1, to its symbols:

    d = DFT(c₁ φ₁(s) + c₂ φ₂(s)),    φ₁ = s (|s|² - 2) / √2,    φ₂ = s (|s|⁴ - 6 |s|² + 6) / √12

Cancelling it at the receiver is called digital post-distortion. The c are fitted to each slot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import Fit
from unfolded_admm.estimators.blocks.messages import Message, Value
from unfolded_admm.estimators.blocks.spreading import Spreading
from unfolded_admm.phy import ofdm

DOUBT = 2.5  # chosen on validation slots; wrong symbols leave more than their variance admits
_WIDEST = 0.62  # of the DFT; on a wider band, the distortion of the samples would alias into it
_HIGHEST_PEAK = 10.0  # of |s|², beyond which the polynomials would run away
_CHANCE = 12.0  # a linear amplifier's fit explains more than this once in 12,000 times
_LEAST_SHARE = 0.01  # of a symbol's error variance; less distortion is not worth its time
# The prior's precision of c₁ and c₂. DFT-spread symbols lie in time, where φ₂ could also follow
# the error of each soft decision.
_RIDGES, _SPREAD_RIDGES = (20.0, 20.0), (20.0, 3000.0)


class Distortion(NamedTuple):
    """A stage of the prior: the mean and variance of d on the data bins, [B, S, D or 1, K]."""

    mean: Tensor
    variance: Tensor
    power: Tensor  # [B, K], of the mean on the data, so the squared EVM that is cancelled
    elsewhere: Tensor  # the mean on all bins [B, S, M, K], with 0 on the data bins

    def around(self, linear_step: Callable[[Message], Fit], prior: Message) -> Fit:
        fit = linear_step(self.added_to(prior))
        return fit._replace(to_symbols=self.taken_off(fit.to_symbols))

    def added_to(self, message: Message) -> Message:
        return Message(message.mean + self.mean, message.variance + self.variance)

    def taken_off(self, message: Message) -> Message:
        return Message(message.mean - self.mean, message.variance + self.variance)


@dataclass(frozen=True)
class Layout:
    """How symbols [B, S, D, K] become the users' waveforms."""

    data: Tensor  # [S, D, 1 or K], 1 where a user sends a point of its constellation
    bins: Tensor  # int [D]
    spreading: Spreading
    oversampling: int

    @classmethod
    def of(cls, data: Tensor, bins: Tensor, size: int, spreading: Spreading) -> "Layout":
        signed = (bins + size // 2) % size
        return cls(data, bins, spreading, 1 + int(signed.max() - signed.min() > _WIDEST * size))


def basis(layout: Layout, pilots: Tensor, belief: Message) -> tuple[Tensor, Tensor]:
    """The posterior means of DFT(φ), [2, B, S, M, K], and the power a of that of s, [B, S, 1, K].

    If s has the mean ŝ and a Gaussian error of the variance 1 - a, they are those of

        ŝ (|ŝ|² - 2a) / √2    and    ŝ (|ŝ|⁴ - 6a |ŝ|² + 6a²) / √12.
    """
    size, data, factor = pilots.shape[2], layout.data, layout.oversampling
    by_symbol = ofdm.energy(pilots.mT)[:, :, None] + data.sum(1, keepdim=True)
    energy = by_symbol.sum(1, True) / (by_symbol > 0).sum(1, True).clamp_min(1) + 1e-9
    certain = 1 - (belief.variance * data).sum(2, True) / energy

    # Each user's bins lie side by side in memory, as the FFT wants them.
    grid = pilots.mT.index_add(-1, layout.bins, layout.spreading.spread(belief.mean * data).mT)
    places = ofdm.oversampled_bins(size, factor).to(grid.device)
    if factor > 1:
        grid = grid.new_zeros(*grid.shape[:-1], factor * size).index_copy(-1, places, grid)
    wave = torch.fft.ifft(grid, norm="forward")
    level, a = (ofdm.power(wave) / energy.mT).clamp_max(_HIGHEST_PEAK), certain.mT
    gains = (level - 2 * a) / math.sqrt(2), (level * (level - 6 * a) + 6 * a * a) / math.sqrt(12)
    spectra = torch.fft.fft(wave * torch.stack(gains), norm="forward")
    return (spectra if factor == 1 else ofdm.picked(spectra, places)).mT, certain


def fitted(
    layout: Layout,
    pilots: Tensor,
    seen: Message,
    belief: Message,
    old: Distortion | None,
    step: Value = 1.0,
    doubt: Value = DOUBT,
    mimicked: Value = 0.0,
) -> Distortion:
    """A step of Fisher scoring on c, from the message `seen` about the symbols and their `belief`.

    Both are without the `old` distortion. `step` is the new mean's share, and `doubt` a factor on
    the variance of what stays unknown of d, Σ |c_j|² (1 - a^(2j + 1)). `mimicked` [B, K] is
    the share of a symbol's error variance that may only look like an amplifier's distortion.
    """
    everywhere, certain = basis(layout, pilots, belief)
    terms = ofdm.picked(everywhere.mT, layout.bins).mT
    weight = layout.data / seen.variance
    count = layout.data.sum((0, 1)).clamp_min(1)
    # A soft symbol follows its own message, and so hides that share of any distortion.
    shown = (1 - (belief.variance * weight).sum((1, 2), True) / count).clamp_min(0.2)
    target = (seen.mean - belief.mean) / shown
    if old is not None:
        target = target + layout.spreading.despread(old.mean)

    # The channel holds the linear gain, so each term gives up its part along the symbols.
    rows = [belief.mean, *map(layout.spreading.despread, terms), target]
    columns = torch.stack([row.permute(0, 3, 1, 2) for row in rows], 2).flatten(3)
    weighted = columns * (weight * shown).permute(0, 3, 1, 2).flatten(2)[:, :, None]
    gram = weighted[:, :, :3].conj() @ columns.mT
    linear = gram[..., :1, 1:] / (gram[..., :1, :1].real + 1e-9)
    normal = gram[..., 1:, 1:] - gram[..., 1:, :1] * linear
    ridge = gram.new_tensor(_SPREAD_RIDGES if layout.spreading.blocks else _RIDGES).diag()
    c = torch.linalg.solve_ex(normal[..., :2] + ridge, normal[..., 2]).result
    c = c * (c[..., :1].real < 0)  # an amplifier compresses; soft decisions can seem to expand

    # What chance may explain gives no distortion at all, and a clear fit is hardly shrunk.
    explained = (c.conj() * normal[..., 2]).real.sum(-1, keepdim=True)
    chance = ((_LEAST_SHARE + mimicked) * count * shown[:, 0, 0]).clamp_min(_CHANCE)[..., None]
    c = c * (1 - (chance / torch.maximum(explained, chance)).square())
    if not c.any():
        none = torch.zeros_like(belief.mean)
        return Distortion(none, none.real, c.real[..., 0], torch.zeros_like(everywhere[0]))

    first, second = (value[:, None, None] for value in c.unbind(-1))
    gain = (c * linear[..., 0, :2]).sum(-1)[:, None, None]
    whole = first * everywhere[0] + second * everywhere[1] - gain * pilots
    mean = ofdm.picked(whole.mT, layout.bins).mT
    mean = mean - gain * layout.spreading.spread(belief.mean * layout.data)
    mean = step * mean if old is None else old.mean + step * (mean - old.mean)
    mean = mean * (first != 0)
    unknown = ofdm.power(first) * (1 - certain**3) + ofdm.power(second) * (1 - certain**5)
    power = (ofdm.power(mean) * layout.data).sum((1, 2)) / count
    return Distortion(
        mean, doubt * unknown.clamp_min(0), power, whole.mT.index_fill(-1, layout.bins, 0).mT
    )
