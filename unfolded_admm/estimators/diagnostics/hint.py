"""The hint that the access point's radio is far from the one that the model assumes.

On the right radio, the ADC moves a sample's prediction by an amount that does not depend on that
prediction. An image, compression and wrong thresholds each make it depend in their own way.
"""

import warnings

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.cells import Cells
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.phy import ofdm

# The limits were chosen on simulated validation slots.
_FAR = 0.02  # of the moves' power
_CLEAR = 4.0  # standard deviations
_MOST_SAMPLES = 2048  # of each antenna
_BINS, _BIN_WIDTH = 16, 0.25  # of each rail's prediction, in the input's RMS


class RadioWarning(UserWarning):
    """The access point's radio is far from ideal, and learning it would lower the bit errors."""


def has_faults(p: Problem, prediction: Message) -> Tensor:
    """Bool [B], from the prediction of the radio's input."""
    share, chance = explained_share(p, prediction)
    has_signal = ofdm.power(prediction.mean).mean((1, 2, 3)) > prediction.variance.mean((1, 2, 3))
    return has_signal & (share > _FAR + _CLEAR * chance)


def explained_share(p: Problem, prediction: Message) -> tuple[Tensor, float]:
    """That of the moves' power [B] beyond what chance explains, and its standard deviation."""
    assert p.given is not None
    active, (size, antennas) = p.given.active[:, 0, 0].nonzero()[:, 0], p.y.shape[2:]
    rows = active[:: -(-len(active) * size // _MOST_SAMPLES)]

    def some(values: Tensor) -> Tensor:
        return values.mT[:, rows, :, :_MOST_SAMPLES].mT

    p, (mean, variance) = p._replace(cells=Cells(*map(some, p.cells))), map(some, prediction)
    update = p.parts.likelihood.update(p, Message(mean, variance), torch.zeros_like(variance))
    move = (update.message.mean - mean) * (update.message.variance + variance).rsqrt()
    z, move = (v.movedim(3, 1).flatten(2) for v in (mean * p.input_power.rsqrt(), move))

    # A gain and an offset are the link's, and no fault of the radio.
    move = _without(move - move.mean(-1, True), z)
    total = ofdm.energy(move) + 1e-20
    move = _without(_without(move, z.conj()), _without(z * ofdm.power(z), z))
    parts, places = (torch.view_as_real(v).mT for v in (move, z))
    places = (places / _BIN_WIDTH + _BINS / 2).clamp(0, _BINS - 1).nan_to_num().long()
    zeros = parts.new_zeros(*parts.shape[:-1], _BINS)
    sums, counts = (zeros.scatter_add(-1, places, v) for v in (parts, torch.ones_like(parts)))
    left = ofdm.energy(move) - (sums.square() / counts.clamp_min(1)).sum((-2, -1))
    freedom, values = 2 * _BINS + 4, 2 * z.shape[-1]
    return (1 - left / total).mean(-1) - freedom / values, (2 * freedom / antennas) ** 0.5 / values


def warn_of_the_radio() -> None:
    warnings.warn(
        "The access point's radio seems far from the one that the model assumes: it compresses, "
        "has an IQ image, or its ADCs miss their thresholds. Learn it from about eight recorded "
        "slots, which need no truth, with `unfolded-admm train recipe=radio data.path=FOLDER`, or "
        "in a clone with `python train.py recipe=radio data.path=FOLDER`.",
        RadioWarning,
        stacklevel=2,
    )


def _without(values: Tensor, direction: Tensor) -> Tensor:
    along = (values * direction.conj()).sum(-1, True)
    return values - direction * (along / (ofdm.energy(direction.resolve_conj())[..., None] + 1e-20))
