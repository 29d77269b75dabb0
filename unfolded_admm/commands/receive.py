"""What `unfolded-admm estimate` does with slots, and with the bursts of a stream."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.captures.slots import Bursts, SavedSlots
from unfolded_admm.commands.shell import warn
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellations_of
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.slot import Slot, SlotEstimate
from unfolded_admm.storage.arrays.variable import check_size


@torch.no_grad()
def receive(
    slots: SavedSlots | Bursts, estimator: Callable[[Slot], Any], check: bool
) -> dict[str, np.ndarray]:
    """Print a line for each slot, and return every field of the estimates."""
    results: dict[str, np.ndarray] = {}
    count = math.prod(slots.shape)
    progress = tqdm(slots, "Receiving", count, leave=False, unit="slot")
    for index, slot in zip(np.ndindex(slots.shape), progress, strict=True):
        if not results:
            tqdm.write(_summary(slot, count))
            for finding in check_consistency(slot) if check else []:
                warn(finding)
        arrays = _arrays(estimator(slot), slot.frame)
        if not results:
            check_size("The output", count * sum(array.nbytes for array in arrays.values()))
            results = {k: np.empty(slots.shape + a.shape, a.dtype) for k, a in arrays.items()}
        for name, array in arrays.items():
            results[name][index] = array
        place = f"Slot {', '.join(map(str, index)) or 0}"
        if isinstance(slots, Bursts):
            place = f"Burst {index[0]} at sample {slots.starts[index[0]]}"
        tqdm.write(_report(place, arrays))
    return results | ({"burst_starts": np.array(slots.starts)} if isinstance(slots, Bursts) else {})


def _arrays(estimate: SlotEstimate, frame: Frame) -> dict[str, np.ndarray]:
    values = {field.name: getattr(estimate, field.name) for field in fields(estimate)}
    if (evidence := values.pop("evidence")) is not None:
        values |= {"evidence_signal": evidence.signal, "evidence_variance": evidence.variance}
    values["snr_db"] = _snr_db(estimate, frame)
    return {name: v.resolve_conj().numpy() for name, v in values.items() if v is not None}


def _snr_db(estimate: SlotEstimate, frame: Frame) -> Tensor:
    """[K]: a user's data on one bin of one antenna over the noise, as a mean over both."""
    used = frame.allocation.any(0) | ~frame.allocation.any((0, 1))
    ratio = (ofdm.power(estimate.response) / estimate.noise_power[:, None].clamp_min(1e-37)).mean(1)
    sent = ratio.new_tensor([c.amplitude**2 for c in constellations_of(frame.constellation).each])
    return 10 * (sent * (ratio * used).sum(0) / used.sum(0)).log10()


def _summary(slot: Slot, count: int) -> str:
    """How the file was understood, so that a misreading shows."""
    symbols, bins, antennas = slot.samples.shape
    names = [c.name for c in constellations_of(slot.frame.constellation).each]
    return (
        f"Slots {count}, OFDM symbols {symbols}, DFT size {bins}, antennas {antennas}, "
        f"users {slot.frame.pilots.shape[-1]}, ADC levels {slot.adc_levels.shape[-1]}, "
        + " / ".join(names)
    )


def _report(place: str, arrays: dict[str, np.ndarray]) -> str:
    lines = [f"{place}: frequency offset {arrays['frequency_offset']:+.4f} subcarriers"]
    for user, snr in enumerate(arrays["snr_db"]):
        shown = f", distortion {arrays['distortion'][user]:.3f}" if "distortion" in arrays else ""
        lines.append(f"  user {user}: SNR {snr:.1f} dB{shown}")
    return "\n".join(lines)
