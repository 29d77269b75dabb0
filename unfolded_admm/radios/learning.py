"""`ua.learn_radio`: choose the slots, learn from some, and judge the result on the others."""

import copy
import math
from collections.abc import Iterable
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import nn

from unfolded_admm import losses
from unfolded_admm.estimators.layer import MessagePassing
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.quantisers import MAX_BITS
from unfolded_admm.phy.slot import Slot, SlotEstimate
from unfolded_admm.radios.findings import LearnedRadio, Scores
from unfolded_admm.radios.rounds import learned, received
from unfolded_admm.storage.loading import load

_ENOUGH_SAMPLES = 50_000  # of each antenna, to learn from or to judge on; more only cost time
_HELD_SHARE = 0.25
_MOST_BIT_ERRORS = 0.4  # as the LLRs predict them, in a slot that counts as received
_MOST_RISE = 1.5  # of those errors; with the data sheet, the LLRs predict too few
_LEAST_GAIN = 0.002  # bits of a sample's cross-entropy


@torch.inference_mode(False)
@own_precision()
def learn_radio(
    slots: Slot | Iterable[Slot],
    model: str | nn.Module = "unfolded",
    held_back: Slot | Iterable[Slot] | None = None,
) -> LearnedRadio:
    """Learn an access point's radio from its slots, without any truth. About eight are enough.

    Args:
        slots: a batch, or several slots or batches, all from one array and one ADC.
        model: `unfolded` or `ep`, or what `load` takes. The result holds a copy with its weights.
        held_back: the slots to judge the radio on; by default, the last quarter of `slots`.
    """
    result: Any = copy.deepcopy(model) if isinstance(model, nn.Module) else load(model)
    if not isinstance(result, MessagePassing):
        raise ValueError(f"{type(result).__name__} cannot learn a radio. Use unfolded or ep.")
    result.radio_in_use = None
    if not (own := result.layer_parts["likelihood"]).ours:
        raise ValueError(f"A radio would replace the likelihood {own.name!r}. Pass another model.")
    receiver = copy.deepcopy(result).cpu().eval().requires_grad_(False)
    receiver.compiled = True

    taught, held = _single(slots), [] if held_back is None else _single(held_back)
    _check_adcs(taught + held)
    taught, held = _split(taught, held)
    (taught, lost), (held, more_lost) = (_receivable(receiver, part) for part in (taught, held))
    if len(taught) + len(held) < 2:
        raise ValueError(_too_few(len(taught) + len(held), lost + more_lost))
    taught, held = _split(taught, held)

    radio = learned(receiver, taught)
    before = [_scores(receiver, slot) for slot in held]
    receiver.use_parts(likelihood=radio)
    after = [_scores(receiver, slot) for slot in held]
    gains = [old.cross_entropy - new.cross_entropy for old, new in zip(before, after, strict=True)]
    old, new = (Scores(*np.mean(scores, 0).tolist()) for scores in (before, after))
    worse_bits = new.bit_errors > _MOST_RISE * old.bit_errors + 1e-3
    if fmean(gains) > _LEAST_GAIN and np.quantile(gains, 0.25) > 0 and not worse_bits:
        result.use_parts(likelihood=radio)
    counts = len(taught), len(held), lost + more_lost
    heard = torch.stack([_hears(received(receiver, slot)) for slot in held]).any(0)
    return LearnedRadio(result, radio, old, new, counts, heard)


def _single(slots: Slot | Iterable[Slot]) -> list[Slot]:
    batches = list(slots) if isinstance(slots, Iterable) else [slots]
    if others := [type(batch).__name__ for batch in batches if not isinstance(batch, Slot)]:
        raise ValueError(f"A radio is learned from slots, not from {others[0]}. Pass ua.Slots.")
    return [batch[index].to("cpu") for batch in batches for index in np.ndindex(batch.batch_shape)]


def _split(taught: list[Slot], held: list[Slot]) -> tuple[list[Slot], list[Slot]]:
    """As they are, unless one of the two is empty."""
    both, count = taught + held, math.ceil(_HELD_SHARE * len(taught + held))
    return (taught, held) if taught and held else (both[:-count], both[-count:])


def _check_adcs(slots: list[Slot]) -> None:
    kinds = {(slot.samples.shape[-1], slot.adc_levels.shape[-1]) for slot in slots}
    if len(kinds) > 1:
        named = " and of ".join(f"{n} antennas with {q} ADC levels" for n, q in sorted(kinds))
        raise ValueError(f"There are slots of {named}. Learn each radio from its own slots.")
    if any(levels > 1 << MAX_BITS for _, levels in kinds):
        raise ValueError(
            f"A radio is learned for ADCs of up to {MAX_BITS} bits. Quantise the samples so, as "
            f"data.adc_bits={MAX_BITS} does."
        )


def _receivable(model: MessagePassing, slots: list[Slot]) -> tuple[list[Slot], int]:
    """The first that can be received, until they are enough, and how many before them cannot."""
    found: list[Slot] = []
    lost = samples = 0
    for slot in slots:
        if samples > _ENOUGH_SAMPLES and len(found) >= 4:
            break
        estimate = received(model, slot)
        misfit = estimate.misfit is not None and estimate.misfit.any()
        if misfit or _bit_errors(estimate.llr, slot) > _MOST_BIT_ERRORS:
            lost += 1
        else:
            found.append(slot)
            samples += slot.samples[..., 0].numel()
    return found, lost


def _too_few(count: int, lost: int) -> str:
    if lost:
        return (
            f"{lost} of the {count + lost} slots cannot be received, so too few are left to learn "
            "a radio from. Run `unfolded-admm estimate` on one of them, which names the likely "
            "cause, and check the frame's pilots, constellation and timing."
        )
    return (
        f"There are too few slots, {count}: a radio needs one to learn from and one to be judged "
        "on. Record about eight."
    )


@torch.no_grad()
def _scores(model: MessagePassing, slot: Slot) -> Scores:
    estimate = received(model, slot)
    signal_power = ofdm.power(estimate.signal[slot.frame.allocation.any((1, 2))]).mean((0, 1))
    noise_db = (
        10 * (estimate.noise_power / (signal_power + estimate.noise_power)).median().log10().item()
    )
    return Scores(losses.samples(estimate, slot).item(), noise_db, _bit_errors(estimate.llr, slot))


def _hears(estimate: SlotEstimate) -> torch.Tensor:
    """Bool [N]: the users' channels are well above their own error."""
    strongest = ofdm.power(estimate.response).amax(0)
    power = strongest.sum(-1)
    return (strongest > 10 * estimate.response_error).any(-1) & (power > 1e-3 * power.median())


def _bit_errors(llr: torch.Tensor, slot: Slot) -> float:
    """NaN where no user sends bits."""
    where, _ = losses.data_bits(slot, torch.zeros_like(llr))
    return (-llr[where].abs()).sigmoid().mean().item()
