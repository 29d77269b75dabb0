"""What `unfolded-admm estimate` does with slots, and with the bursts of a stream."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence
from tqdm import tqdm

from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.captures.cutting import Bursts
from unfolded_admm.captures.slots import SavedSlots
from unfolded_admm.commands.shell import warn
from unfolded_admm.estimators.diagnostics.misfit import misfits
from unfolded_admm.phy import readouts
from unfolded_admm.phy.constellations import constellations_of
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.slot import Slot, SlotEstimate
from unfolded_admm.storage.arrays.variable import MAX_BYTES, FileError, check_size

# The output has response_by_symbol instead.
_SHORT_FORM = ("response_terms", "response_weights", "window_drift")
_FOR_TRAINING = ("prediction",)
_LEAST_INTERFERENCE = 0.01  # of the noise; less is reported as none


@torch.no_grad()
def receive(
    slots: SavedSlots | Bursts, estimator: Callable[[Slot], Any], check: bool
) -> tuple[dict[str, np.ndarray], Frame]:
    """Print a line for each slot. Gives every field of the estimates, and the first frame."""
    results: dict[str, np.ndarray] = {}
    count, done = math.prod(slots.shape), 0
    for index in tqdm(np.ndindex(slots.shape), "Receiving", count, leave=False, unit="slot"):
        place = f"Slot {', '.join(map(str, index)) or 0}"
        if isinstance(slots, Bursts):
            place = f"Burst {done} at sample {slots.found[index[0]].start}"
        try:
            slot = slots.slot(index)
            if not results:
                check_size("The output", 2 * count * slot.samples.nbytes)  # at the least
                tqdm.write(_summary(slot, count))
                for finding in check_consistency(slot) if check else []:
                    warn(finding)
            arrays, estimate = _received(slots, index, slot, estimator)
        except ValueError as error:
            if not isinstance(slots, Bursts) or isinstance(error, FileError):
                raise
            left_out = f"The burst at sample {slots.found[index[0]].start} is left out. {error}"
            if not done and index[0] == count - 1:
                raise ValueError(f"No burst could be received. {left_out}") from None
            warn(left_out)
            continue
        if not results:
            frame, by_symbol = slot.frame, _has_room(estimate, arrays, count)
        if by_symbol:
            arrays["response_by_symbol"] = estimate.response_by_symbol.resolve_conj().numpy()
        if not results:
            results = {k: np.zeros((count, *a.shape), a.dtype) for k, a in arrays.items()}
        for name in results.keys() & arrays.keys():
            results[name][done] = arrays[name]
        tqdm.write(_report(place, arrays, slot.frame))
        done += 1
    shape = (done,) if isinstance(slots, Bursts) else slots.shape
    return {k: a[:done].reshape(shape + a.shape[1:]) for k, a in results.items()}, frame


def _received(
    slots: SavedSlots | Bursts, index: tuple[int, ...], slot: Slot, estimator: Callable[[Slot], Any]
) -> tuple[dict[str, np.ndarray], SlotEstimate]:
    if not isinstance(slots, Bursts):
        return _arrays(estimate := estimator(slot), slot.frame), estimate
    burst = slots.found[index[0]]
    added = {"burst_starts": np.array(burst.start)}
    if slots.slot_numbers is None:
        estimate = estimator(slot)
    else:
        estimate, decoded = slots.schedule.receive(estimator, slot[None])
        blocks = [block[0].to(torch.uint8) for block, _ in decoded]
        estimate = estimate[0]
        added |= {
            "slot_numbers": np.array(slots.slot_numbers[burst.variant]),
            "transport_blocks": pad_sequence(blocks, batch_first=True).numpy(),
            "transport_block_sizes": np.array([len(block) for block in blocks]),
            "crc_passed": np.array([bool(crc) for _, crc in decoded]),
        }
    return _arrays(estimate, slot.frame) | added, estimate


def _arrays(estimate: SlotEstimate, frame: Frame) -> dict[str, np.ndarray]:
    names = [
        field.name for field in fields(estimate) if field.name not in _SHORT_FORM + _FOR_TRAINING
    ]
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
    number = int(arrays.get("slot_numbers", -1))
    place += f", slot number {number}" if number >= 0 else ""
    lines = [f"{place}: frequency offset {arrays['frequency_offset']:+.4f} subcarriers"]
    if arrays.get("clock_offset_ppm", 0):
        lines[0] += f", clock offset {arrays['clock_offset_ppm']:+.1f} ppm"
    unreliable = arrays.get("misfit", np.zeros(len(arrays["snr_db"]), bool))
    if "distortion" in arrays:
        named = constellations_of(frame.constellation)
        unreliable = unreliable | misfits(torch.from_numpy(arrays["distortion"]), named).numpy()
    for user, snr in enumerate(arrays["snr_db"]):
        shown = f", distortion {arrays['distortion'][user]:.3f}" if "distortion" in arrays else ""
        if "amplifier_distortion" in arrays and (cancelled := arrays["amplifier_distortion"][user]):
            shown += f", cancelled amplifier distortion {cancelled:.3f}"
        change = arrays["channel_change"][:, user].max()
        lines.append(f"  user {user}: SNR {snr:.1f} dB{shown}, channel change {change:.1%}")
        if unreliable[user]:
            lines[-1] += ", UNRELIABLE"
        if "silent" in arrays and arrays["silent"][user]:
            lines[-1] += ", SILENT"
    for number, passed in enumerate(arrays.get("crc_passed", ())):
        size, verdict = arrays["transport_block_sizes"][number], "passed" if passed else "FAILED"
        lines.append(f"  transport block {number}: {size} bits, CRC {verdict}")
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
