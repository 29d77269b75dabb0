"""A codec's gain and error, which the access point measures on each packet and sends along.

The channel's eigenmodes are sorted by their SNR into a few classes of equal size. In each class the
decoded signal is regressed on the evidence, so one model serves every estimator and codec.
"""

import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.report import Modes

CODE_BITS = 8
_MOST_CLASSES, _VALUES_A_CLASS = 12, 128
_GAIN_STEP = 1 / 128
_STEP_DB, _TOP_DB = 0.5, 60.0  # of an error power over the evidence's


def class_count(values: int) -> int:
    return min(max(values // _VALUES_A_CLASS, 1), _MOST_CLASSES)


class ModeClasses:
    """Of a channel [D, N, K] in noise of `variance` [N]."""

    def __init__(self, response: Tensor, variance: Tensor, count: int) -> None:
        white = response * variance.rsqrt()[:, None]
        self._snr, vectors = torch.linalg.eigh(white @ white.mH)
        self._rows, self._variance = vectors.mH * variance.rsqrt(), variance
        # Modes without any user tie, and rounding must not decide their class.
        order = (
            self._snr.where(self._snr > 1e-9 * self._snr.max(), 0).flatten().argsort(stable=True)
        )
        self._classes = (order.argsort() * count // len(order)).view(self._snr.shape)
        self._count = count

    def measure(self, decoded: Tensor, evidence: Tensor, bins: Tensor) -> Tensor:
        """The codes [2, classes], from both signals [n, N] on the `bins` [n] of the D."""
        ours, theirs = ((self._rows[bins] @ v[..., None])[..., 0] for v in (decoded, evidence))
        classes = self._classes[bins]

        def total(values: Tensor) -> Tensor:
            return values.new_zeros(self._count).index_add(0, classes.flatten(), values.flatten())

        gain = total((ours * theirs.conj()).real) / (total(ofdm.power(theirs)) + 1e-30)
        gain = (gain / _GAIN_STEP).round().clamp(0, (1 << CODE_BITS) - 1)
        error = total(ofdm.power(ours - gain[classes] * _GAIN_STEP * theirs))
        error = error / total(torch.ones_like(ours.real)).clamp_min(1)
        return torch.stack([gain.long(), power_code(error, _TOP_DB)])

    def modes(self, codes: Tensor) -> tuple[Modes, Tensor]:
        """The modes, and the power [D, N] of signal - G x at each antenna."""
        gain = (codes[0].double() * _GAIN_STEP)[self._classes]
        variance = gain.square() + power_value(codes[1], _TOP_DB)[self._classes]
        error = variance + (1 - gain).square() * self._snr.clamp_min(0)
        by_antenna = (ofdm.power(self._rows) * error[..., None]).sum(-2) * self._variance.square()
        return Modes(self._rows, gain, variance), by_antenna


def power_code(power: Tensor, top_db: float) -> Tensor:
    steps = (top_db - 10 * (power + 1e-300).log10()) / _STEP_DB
    return steps.round().clamp(0, (1 << CODE_BITS) - 1).long()


def power_value(code: Tensor, top_db: float) -> Tensor:
    return 10 ** ((top_db - _STEP_DB * code.double()) / 10)
