"""What `unfolded-admm estimate` does with slots, and with the bursts of a stream."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.captures.slots import Bursts, SavedSlots
from unfolded_admm.commands import readouts
from unfolded_admm.commands.shell import warn
from unfolded_admm.phy.constellations import constellations_of
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.slot import Slot, SlotEstimate
from unfolded_admm.storage.arrays.variable import MAX_BYTES, check_size

# The output has response_by_symbol instead.
_SHORT_FORM = ("response_terms", "response_weights", "window_drift")
_LEAST_INTERFERENCE = 0.01  # of the noise; less is reported as none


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
        estimate = estimator(slot)
        arrays = _arrays(estimate, slot.frame)
        if not results:
            by_symbol = _has_room(estimate, arrays, count)
        if by_symbol:
            arrays["response_by_symbol"] = estimate.response_by_symbol.resolve_conj().numpy()
        if not results:
            results = {k: np.empty(slots.shape + a.shape, a.dtype) for k, a in arrays.items()}
        for name, array in arrays.items():
            results[name][index] = array
        place = f"Slot {', '.join(map(str, index)) or 0}"
        if isinstance(slots, Bursts):
            place = f"Burst {index[0]} at sample {slots.starts[index[0]]}"
        tqdm.write(_report(place, arrays, slot.frame))
    return results | ({"burst_starts": np.array(slots.starts)} if isinstance(slots, Bursts) else {})


def _arrays(estimate: SlotEstimate, frame: Frame) -> dict[str, np.ndarray]:
    names = [field.name for field in fields(estimate) if field.name not in _SHORT_FORM]
    values = {name: getattr(estimate, name) for name in names}
    if (evidence := values.pop("evidence")) is not None:
        values |= {"evidence_signal": evidence.signal, "evidence_variance": evidence.variance}
    values["snr_db"] = readouts.snr_db(estimate, frame)
    values["channel_change"] = readouts.channel_change(estimate, frame)
    values["interference_to_noise"] = readouts.interference_to_noise(estimate)
    return {name: v.resolve_conj().numpy() for name, v in values.items() if v is not None}


def _has_room(estimate: SlotEstimate, arrays: dict[str, np.ndarray], count: int) -> bool:
    """Whether the output has room for `response_by_symbol`, which is often most of it."""
    size = count * len(estimate.phases) * arrays["response"].nbytes
    others = count * sum(array.nbytes for array in arrays.values())
    check_size("The output", others)
    if size + others <= MAX_BYTES:
        return True
    warn(
        f"response_by_symbol would take {size / 2**30:,.1f} GiB, too much for the limit of "
        f"{MAX_BYTES >> 30} GiB, so the output leaves it out. "
        "Split the data into several files to get it."
    )
    return False


def _summary(slot: Slot, count: int) -> str:
    """How the file was understood, so that a misreading shows."""
    symbols, bins, antennas = slot.samples.shape
    names = [c.name for c in constellations_of(slot.frame.constellation).each]
    return (
        f"Slots {count}, OFDM symbols {symbols}, DFT size {bins}, antennas {antennas}, "
        f"users {slot.frame.pilots.shape[-1]}, ADC levels {slot.adc_levels.shape[-1]}, "
        + " / ".join(names)
    )


def _report(place: str, arrays: dict[str, np.ndarray], frame: Frame) -> str:
    lines = [f"{place}: frequency offset {arrays['frequency_offset']:+.4f} subcarriers"]
    for user, snr in enumerate(arrays["snr_db"]):
        shown = f", distortion {arrays['distortion'][user]:.3f}" if "distortion" in arrays else ""
        change = arrays["channel_change"][:, user].max()
        lines.append(f"  user {user}: SNR {snr:.1f} dB{shown}, channel change {change:.1%}")
    if "interference_to_noise" in arrays:
        lines.append(f"  {_interference(arrays['interference_to_noise'], frame.used.numpy())}")
    return "\n".join(lines)


def _interference(ratio: np.ndarray, used: np.ndarray) -> str:
    parts = []
    for name, bins in ("used", used), ("other", ~used):
        if bins.any():
            mean = ratio[bins].mean()
            level = f"{10 * math.log10(mean):+.1f} dB" if mean > _LEAST_INTERFERENCE else "none"
            parts.append(f"{level} on {name} bins")
    return f"interference over the noise: {', '.join(parts)}"
