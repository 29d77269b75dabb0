"""What the central unit learns of a slot from one access point."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from unfolded_admm.phy.frame import Frame


class Modes(NamedTuple):
    """On each bin, rows · signal = gain · rows · G x + independent errors of `variance`."""

    rows: Tensor  # complex [..., M, N, N]
    gain: Tensor  # [..., M, N]
    variance: Tensor  # [..., M, N]


@dataclass(frozen=True, eq=False)
class Report:
    """signal[s, m] = Σ_k response[m, :, k] exp(j phases[s, k]) x[s, m, k] + an error.

    A codec's `decode` gives one. The frequency offset and the pilots have been taken out.
    """

    frame: Frame
    signal: Tensor  # complex [..., S, M, N], zero where no user sends data
    response: Tensor  # complex [..., M, N, K]
    variance: Tensor  # [..., S, M, N], of the error: noise, ADC, channel estimate and codec
    phases: Tensor  # [..., S, K]
    response_error: Tensor  # [..., K], the error power of `response` on a used bin and antenna
    modes: Modes | None = None  # where a codec's error is not white, it replaces `variance`
