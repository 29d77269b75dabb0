"""Losses for any PyTorch loop. Each takes an estimate and its input, and gives one number.

`train.py loss=NAME` calls one on the estimate of every layer. It finds the arguments after the
first two in the data by their names, so a loss of your own can ask for any array in your files.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfolded_admm.estimators.inputs.slots import log_probability
from unfolded_admm.phy import checks, ofdm
from unfolded_admm.phy.observation import Estimate, Observation, Values
from unfolded_admm.phy.slot import Slot, SlotEstimate

__all__ = ["bits", "nmse", "samples"]


def nmse(estimate: Estimate, given: Observation | Slot, clean_signal: Values) -> Tensor:
    """Σ |signal - clean_signal|² / Σ |clean_signal|² over the data bins of the batch, not in dB.

    `clean_signal` is shaped like `estimate.signal`. Each item of the batch counts in the units of
    its own ADC's range, so that one with a high gain does not outweigh the others.
    """
    signal = estimate.signal
    clean = _shaped("clean_signal", clean_signal, signal.shape, "signal").to(signal)
    unit = given.adc_levels.abs().amax(-1)[..., None, None]
    if isinstance(given, Slot):
        with_data = given.frame.allocation.any(-1)
        signal, clean, unit = signal[..., with_data, :], clean[..., with_data, :], unit.amax(-3)
    return ofdm.power((signal - clean) / unit).sum() / ofdm.power(clean / unit).sum()


def bits(estimate: SlotEstimate, slot: Slot, sent_bits: Values) -> Tensor:
    """The mean cross-entropy of the data's bits under their LLRs, in bits: 1 for a mere guess.

    `sent_bits` holds 0 and 1, and is shaped like `estimate.llr`. Only its data bins count.
    """
    where, sent = data_bits(slot, sent_bits)
    llr = estimate.llr[..., where]
    return binary_cross_entropy_with_logits(llr, sent.to(llr)) / math.log(2)


def samples(estimate: SlotEstimate, slot: Slot) -> Tensor:
    """Minus the mean log-probability of a sample's two ADC codes, in bits. It needs no truth.

    The last linear step predicts each sample from all the others, and the model's likelihood scores
    the codes under that prediction. Symbols without data or pilots are left out. Only the
    likelihood gets a gradient, since the layers could otherwise learn to leak a sample into its own
    prediction.
    """
    _check_slot("samples", slot)
    if estimate.prediction is None:
        raise ValueError("This estimator predicts no samples. Use unfolded or ep.")
    return -log_probability(slot, estimate.prediction).mean() / math.log(2)


def data_bits(slot: Slot, sent_bits: Values) -> tuple[Tensor, Tensor]:
    """Where the users send bits, bool [S, M, K, B], and those of `sent_bits` [..., count]."""
    _check_slot("bits", slot)
    frame, device = slot.frame, slot.samples.device
    grid = (*frame.pilots.shape[-3:], frame.constellations.bits)
    sent = _shaped("sent_bits", sent_bits, (*slot.batch_shape, *grid), "llr").to(device)
    counts = torch.tensor([[c.bits] for c in frame.constellations.each], device=device)
    exists = torch.arange(grid[-1], device=device) < counts
    where = (frame.allocation[..., None] & exists).expand(grid)
    if ((sent[..., where] != 0) & (sent[..., where] != 1)).any():
        raise ValueError("sent_bits holds other values than 0 and 1 on the data. Pass the bits.")
    return where, sent[..., where]


def _check_slot(name: str, given: Any) -> None:
    if not isinstance(given, Slot):
        raise ValueError(
            f"The loss {name} needs a Slot, but got an object of type {type(given).__name__}. "
            "Use the loss nmse, or give the channel to a Slot."
        )


def _shaped(name: str, value: Values, shape: tuple[int, ...], field: str) -> Tensor:
    truth = checks.numeric(name, value)
    if truth.shape != shape:
        raise ValueError(
            f"{name} has the shape {tuple(truth.shape)}, but needs that of estimate.{field}, "
            f"{tuple(shape)}. Put 0 where there is no data."
        )
    return truth
