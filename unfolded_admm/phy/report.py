"""What the central unit learns of a slot from one access point."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.frame import Frame


class Modes(NamedTuple):
    """On each bin, rows · signal = gain · rows · (G x + U z) + independent errors of `variance`."""

    rows: Tensor  # complex [..., M, N, N]
    gain: Tensor  # [..., M, N]
    variance: Tensor  # [..., M, N]


@dataclass(frozen=True, eq=False)
class Report:
    """signal[s, m] = G[s, m] x[s, m] + U[m] z[s, m] + an error.

    A codec's `decode` gives one. The offsets, rotations and pilots have been taken out. x holds
    what is on the bins, so after any DFT spreading.
    G is `response_by_symbol`. U is `interference`, and z is unknown and has the covariance I.
    """

    frame: Frame
    signal: Tensor  # complex [..., S, M, N], zero where no user sends data
    response: Tensor  # complex [..., M, N, K], in the first symbol
    variance: Tensor  # [..., S, M, N], of the error: noise, ADC, channel estimate and codec
    phases: Tensor  # [..., S, K]
    response_error: Tensor  # [..., K], the error power of `response` on a used bin and antenna
    modes: Modes | None = None  # where a codec's error is not white, it replaces `variance`
    response_terms: Tensor | None = None  # complex [..., Q, M, N, K], as in a `SlotEstimate`
    response_weights: Tensor | None = None  # complex [..., S, Q, K]
    interference: Tensor | None = None  # complex [..., M, N, J], as this access point hears it

    def __post_init__(self) -> None:
        """Terms that do not start at `response` give way to it, as after `dataclasses.replace`."""
        if self.response_terms is None or self.response_weights is None:
            return
        weights = self.response_weights[..., 0, :, :] * (-1j * self.phases[..., :1, :]).exp()
        first = (self.response_terms * weights[..., None, None, :]).sum(-4)
        same_shape = first.shape[-3:] == self.response.shape[-3:]
        if not same_shape or (first - self.response).norm() > 1e-3 * first.norm():
            object.__setattr__(self, "response_terms", None)
            object.__setattr__(self, "response_weights", None)

    @property
    def response_by_symbol(self) -> Tensor:
        """Complex [..., S, M, N, K]. Without terms, it is `response` rotated by the `phases`."""
        terms, weights = self.response_terms, self.response_weights
        return ofdm.response_by_symbol(self.response, self.phases, terms, weights)
