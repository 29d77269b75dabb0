"""Join slots or observations into a batch, as a `DataLoader` needs it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import collate as collate_with
from torch.utils.data._utils.collate import default_collate_fn_map

from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot

_OF_FRAME = ("data", "constellation", "prefix", "starts", "delays", "dft_spread")
_OF_LINK = ("data_subcarriers", "constellation")
_NEUTRAL = {"prior": 0, "rotations": 1, "frequency_offset": 0}  # what a slot without them has


def collate(items: Sequence[Any]) -> Any:
    """Stack slots or observations along a new first axis; a `collate_fn` for a `DataLoader`.

    They may stand alone, or in tuples and dicts beside arrays and numbers. They must agree in
    their sizes, their number of ADC levels, their data bins and their constellation.
    """
    if not len(items):
        raise ValueError("There is nothing to collate. Pass one slot or observation at least.")
    ours: dict[Any, Any] = {Slot: _slots, Observation: _observations}
    return collate_with(items, collate_fn_map=ours | default_collate_fn_map)


def difference(a: Slot | Observation, b: Slot | Observation) -> str | None:
    """The first thing that keeps two inputs out of one batch, if there is one."""
    if type(a) is not type(b):
        return "kind"
    ours, theirs = _layout(a), _layout(b)
    return next((name for name in ours if not _equal(ours[name], theirs[name])), None)


def _layout(given: Slot | Observation) -> dict[str, Any]:
    if isinstance(given, Slot):
        shared = {name: getattr(given.frame, name) for name in _OF_FRAME}
        fields = {k: getattr(given, k) for k in given._BATCHED if k not in _NEUTRAL}
        shared["number of users"] = given.frame.pilots.shape[-1]
    else:
        shared = {name: getattr(given, name) for name in _OF_LINK}
        expanded = given[...]
        fields = {name: getattr(expanded, name) for name in given._OWN_AXES}
    return {f"shape of {k}": getattr(v, "shape", None) for k, v in fields.items()} | shared


def _equal(a: Any, b: Any) -> bool:
    return torch.equal(a, b) if isinstance(a, Tensor) else a == b


def _check(items: Sequence[Any]) -> None:
    for index, item in enumerate(items[1:], start=1):
        if name := difference(items[0], item):
            raise ValueError(
                f"Items 0 and {index} of the batch differ in their {name}: {items[0]} and "
                f"{item!r:.200}. Give the DataLoader a batch_sampler that keeps such items apart."
            )


def _slots(slots: Sequence[Slot], **_: Any) -> Slot:
    _check(slots)
    first, pilots = slots[0], [slot.frame.pilots for slot in slots]
    frame, result = first.frame, copy.copy(first)
    if any(p.ndim > 3 or p.requires_grad or not torch.equal(p, pilots[0]) for p in pilots):
        each = [p.expand(*first.batch_shape, -1, -1, -1) for p in pilots]
        frame = replace(frame, pilots=torch.stack(each))
    for name in first._BATCHED:
        fields = [getattr(slot, name) for slot in slots]
        if (like := next((f for f in fields if f is not None), None)) is not None:
            filled = [torch.full_like(like, _NEUTRAL[name]) if f is None else f for f in fields]
            vars(result)[name] = torch.stack(filled)
    vars(result)["frame"] = frame
    return result


def _observations(observations: Sequence[Observation], **_: Any) -> Observation:
    """A field that an item's symbols share stays shared, so that its link is prepared once."""
    _check(observations)
    rank = len(observations[0].batch_shape)
    each = [o.map(lambda field, own: field[(None,) * (rank - own)]) for o in observations]
    result = copy.copy(each[0])
    for name in result._OWN_AXES:
        if getattr(result, name) is not None:
            fields = torch.broadcast_tensors(*(getattr(o, name) for o in each))
            vars(result)[name] = torch.stack(fields)
    vars(result).update(_own_thresholds=True, _checked=result._versions())
    return result
