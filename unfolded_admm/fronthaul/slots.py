"""Slots in and out of packets, singly or in batches. Only this module chooses their format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from itertools import product
from typing import Any

import torch
from torch import Tensor

from unfolded_admm.fronthaul import reports
from unfolded_admm.fronthaul.payload import PayloadCoder
from unfolded_admm.fronthaul.slot_format import SlotFormat
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.report import Modes, Report
from unfolded_admm.phy.slot import Slot, SlotEstimate

Source = Callable[[SlotEstimate], Tensor]  # picks the signal to send


def encode(codec: PayloadCoder, source: Source, estimate: Any, slot: Slot) -> bytes:
    reports.check_estimate(estimate, slot)
    if slot.batch_shape.numel() != 1:
        raise ValueError(
            f"slot has batch axes {tuple(slot.batch_shape)}, but a packet holds one access point's "
            "slot. Select one, as in estimate[0] and slot[0], or call the codec on the batch."
        )
    return next(_each(codec, source, estimate, slot))[0]


def decode(codec: PayloadCoder, packet: bytes, frame: Frame) -> Report:
    return SlotFormat(codec, frame).decode(packet)


def packet_bytes(codec: PayloadCoder, slot: Slot) -> int:
    first = slot[(0,) * len(slot.batch_shape)]
    return SlotFormat(codec, first.frame).packet_bytes(slot.samples.shape[-1])


def across(codec: PayloadCoder, source: Source, estimate: Any, slot: Slot) -> Report:
    """What the packets of a batch of slots decode to."""
    reports.check_estimate(estimate, slot)
    each = [report for _, report in _each(codec, source, estimate, slot)]

    names = [field.name for field in fields(Report) if field.name not in ("frame", "modes")]
    arrays = {name: _stacked([getattr(r, name) for r in each], slot.batch_shape) for name in names}
    modes = zip(*(r.modes for r in each if r.modes), strict=True)
    return Report(
        slot.frame, **arrays, modes=Modes._make(_stacked(v, slot.batch_shape) for v in modes)
    )


def _stacked(parts: Sequence[Tensor | None], batch: torch.Size) -> Any:
    """Slots differ in their numbers of terms and of interferers, so zeros fill them up."""
    present = {index: part for index, part in enumerate(parts) if part is not None}
    if not present:
        return None
    shape = [max(sizes) for sizes in zip(*(part.shape for part in present.values()), strict=True)]
    stacked = next(iter(present.values())).new_zeros(len(parts), *shape)
    for index, part in present.items():
        stacked[index][tuple(slice(size) for size in part.shape)] = part
    return stacked.view(*batch, *shape)


def _each(
    codec: PayloadCoder, source: Source, estimate: SlotEstimate, slot: Slot
) -> Iterator[tuple[bytes, Report]]:
    for index in product(*map(range, slot.batch_shape)):
        one, its_estimate = slot[index], estimate[index]
        with torch.no_grad():
            result = SlotFormat(codec, one.frame).encode(source(its_estimate), its_estimate, one)
        yield result
