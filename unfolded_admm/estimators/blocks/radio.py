"""An antenna's radio between its noisy input z and its ADC: compression, and then an image.

    u = z (1 + a s + b s²),    s = |z|² / (|z|² + knee),    f(z) = u + γ conj(u)

Around each sample's prediction, f is taken as linear. The ADC's block then applies unchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.cells import Cells
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.phy.ofdm import power

LEAST_SLOPE = 0.03  # of a rail; deep in saturation, a sample says next to nothing


class Curve(NamedTuple):
    """f, with values [B, 1, 1, N]. All but the `knee` are complex, so the phase may turn too."""

    knee: Tensor
    first: Tensor  # a
    second: Tensor  # b
    image: Tensor  # γ

    def __call__(self, z: Tensor) -> Tensor:
        u = z * self.gain(power(z))
        return u + self.image * u.conj()

    def gain(self, input_power: Tensor) -> Tensor:
        s = input_power / (input_power + self.knee)
        return 1 + s * (self.first + s * self.second)


class Rails(NamedTuple):
    """The directions in the plane of z along which I and Q grow: phasors [B, S, M, N]."""

    of_real: Tensor
    of_imag: Tensor

    def inverse(self) -> "Rails":
        """The moves of z that raise one rail by 1, and leave the other as it is."""
        area = (self.of_real.conj() * self.of_imag).imag.clamp_min(LEAST_SLOPE)
        return Rails(self.of_imag * (-1j / area), self.of_real * (1j / area))


def linearised(
    cells: Cells, prediction: Message, f: Curve | Callable[[Tensor], Tensor]
) -> tuple[Cells, Rails]:
    """The intervals as they would lie without the radio, for an input CN(z̄, v) = `prediction`.

    Five sigma points with a Gaussian's fourth moment give f's mean m and its real 2 x 2 slope J.
    On a rail whose row of J has the length |J|, an edge t moves to z̄ + (t - m) / |J|.
    """
    z, reach = prediction.mean, (2 * prediction.variance).sqrt()
    right, left, up, down = (f(z + reach * turn) for turn in (1, -1, 1j, -1j))
    mean = f(z) / 2 + (right + left + up + down) / 8
    by_real, by_imag = (right - left) / (2 * reach), (up - down) / (2 * reach)
    rows = torch.complex(by_real.real, by_imag.real), torch.complex(by_real.imag, by_imag.imag)
    of_real, of_imag = (
        (power(row) + LEAST_SLOPE**4).rsqrt().clamp_max(1 / LEAST_SLOPE) for row in rows
    )
    gaps = (edge - mean for edge in cells)
    edges = (z + torch.complex(gap.real * of_real, gap.imag * of_imag) for gap in gaps)
    return Cells(*edges), Rails(rows[0] * of_real, rows[1] * of_imag)


def along_rails(moved: Tensor, start: Tensor, rails: Rails) -> Tensor:
    """The ADC's move from `start`, which it made on I and on Q, as a move of z."""
    move = moved - start
    return start + move.real * rails.of_real + move.imag * rails.of_imag
