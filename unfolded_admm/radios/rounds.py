"""In turns, the receiver predicts the samples, and the radio is fitted to their codes."""

import copy
import warnings
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from unfolded_admm.estimators import ModelMismatchWarning, RadioWarning
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.spreading import on_bins
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.inputs.slots import predicted
from unfolded_admm.estimators.layer import MessagePassing
from unfolded_admm.estimators.link.frontend import shrunk
from unfolded_admm.estimators.parts.radio import Radio
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.slot import Slot, SlotEstimate
from unfolded_admm.radios.fit import refit

ROUNDS = 12


def learned(model: MessagePassing, slots: list[Slot], rounds: int = ROUNDS) -> Radio:
    """From single slots, and a model whose own radio does not count."""
    first, model = slots[0], copy.deepcopy(model)
    radio = Radio(first.samples.shape[-1], first.adc_levels).requires_grad_(False)
    model.use_parts(likelihood=radio)
    for _ in range(rounds):
        refit(radio, list(_predictions(model, slots)))
    return radio


@torch.no_grad()
def received(model: MessagePassing, slot: Slot) -> SlotEstimate:
    """A stated noise power would leave no room for what is still wrong with the radio."""
    doubting = copy.copy(slot)
    vars(doubting)["noise_power"] = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelMismatchWarning)
        warnings.simplefilter("ignore", RadioWarning)
        return model(doubting)  # type: ignore[no-any-return]


def _predictions(model: MessagePassing, slots: Iterable[Slot]) -> Iterator[tuple[Problem, Message]]:
    """An error that a rail's thresholds share looks like a DC offset, or like interference on the
    DC bin. So whatever mean the predictions have beside the users' is left to the radio."""
    found, offsets = [], []
    for slot in slots:
        estimate = received(model, slot)
        assert estimate.prediction is not None
        p, prediction = predicted(slot, estimate.prediction)
        assert p.given is not None
        unit, active = model.likelihood.unit(p), p.given.active[:, 0, 0] > 0
        rest = prediction.mean - _of_users(estimate, slot) / p.scale
        offsets.append(rest[:, active].mean((1, 2), keepdim=True) / unit)
        found.append((p, prediction, unit))
    shared = _steady(torch.stack(offsets))
    return ((p, Message(mean - shared * unit, variance)) for p, (mean, variance), unit in found)


def _steady(offsets: Tensor) -> Tensor:
    """Their mean along the first axis, unless a DC offset that varies may have made it."""
    if len(offsets) == 1:
        return offsets[0]
    return shrunk(offsets.mean(0), offsets.var(0) / len(offsets) + 1e-12)


def _of_users(estimate: SlotEstimate, slot: Slot) -> Tensor:
    """Their part of the radio's input, in time."""
    assert estimate.symbols is not None
    sent = slot.frame.pilots + on_bins(estimate.symbols, slot.frame)
    spectrum = ofdm.through_channel(estimate.response_by_symbol, sent)
    return ofdm.to_time(spectrum) * slot.rotation(estimate.frequency_offset)
