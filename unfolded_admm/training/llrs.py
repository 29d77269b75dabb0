"""`learn=llrs`: fit the calibration of a model's LLRs, with all its other weights fixed.

The layers do not change, so each simulated slot is received once, by the kernels. The fit then sees
all slots together. One slot at a time, the few that go wrong would throw the weights about.
"""

import copy
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from omegaconf import OmegaConf
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader
from tqdm import tqdm

from unfolded_admm.configuration import defaults
from unfolded_admm.estimators.diagnostics.causes import Cause, diagnose
from unfolded_admm.estimators.diagnostics.misfit import misfits
from unfolded_admm.estimators.inputs.llrs import RawLlrs
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.runtime.chunks import Chunks
from unfolded_admm.estimators.state import State
from unfolded_admm.estimators.unfolded import UnfoldedADMM
from unfolded_admm.phy.checks import check_count, check_number
from unfolded_admm.simulation.slots import SlotDrops
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.storage.atomic import atomic_path
from unfolded_admm.storage.loading import load
from unfolded_admm.storage.models import save
from unfolded_admm.training.mix import Mix

_READ = ("learn", "init", "steps", "lr", "seed", "slots", "imports", "output_dir", "recipe")
_ROWS, _BITS = 48, 32  # pairs of a user and an OFDM symbol from each estimate, and bits of each
_DEPTHS = 3  # at which each slot's estimate is taken
_ROWS_PER_UPDATE, _PASSES = 4096, 15
_WEIGHT_DECAY = 0.4  # or the networks learn the few slots that go wrong by heart
_POSITION = 4  # no other training's stream ends in it


class Rows(NamedTuple):
    """The networks' features [R, 1, 1, F] and the fields of `RawLlrs`, [R, 1, bits, 1, 1].

    The LLRs have the sign that makes a right one positive.
    """

    link: Tensor
    users: Tensor
    own: Tensor
    linear: Tensor
    linear_odds: Tensor
    factor: Tensor
    alias_odds: Tensor

    def cross_entropy(self, model: UnfoldedADMM, calibrated: bool = True) -> Tensor:
        """In bits."""
        calibration = model._calibration_for(self.link, self.users) if calibrated else None
        return softplus(-RawLlrs(*self[2:]).calibrated(calibration)).mean() / np.log(2)


def learn(values: dict[str, Any], directory: Path, start: nn.Module | None) -> Path:
    """Returns the model's file. It is written last, so a run that breaks off can be repeated."""
    model = load(str(values["init"] or "unfolded")) if start is None else copy.deepcopy(start)
    _check(values, model)
    assert isinstance(model, UnfoldedADMM)
    model_file = directory / "model.pt"
    if model_file.exists() or (directory / "checkpoints").exists():
        raise ValueError(f"{directory} holds an earlier result. Choose another output_dir.")
    model.eval().float().requires_grad_(False)
    model.compiled = True
    model._calibrate(False)
    mix, count = (
        Mix.of_slots(values["slots"]["mix"], values["slots"]["importance"]),
        values["steps"],
    )
    print(f"Calibrating the LLRs on {count} slots in {directory}", flush=True)
    taught = _collected(model, mix, "train", values["seed"], count)
    held = _collected(model, mix, "validation", values["seed"], count // 10 + 1)

    model._calibrate(True)
    _fit(model, taught, values["lr"], values["seed"])
    with torch.no_grad():
        before, after = (held.cross_entropy(model, calibrated) for calibrated in (False, True))
    print(f"Cross-entropy on other slots: {before:.4f} bits before, and {after:.4f} after")
    with atomic_path(directory / "config.yaml") as temporary:
        OmegaConf.save({key: values[key] for key in _READ if key in values}, temporary)
    save(model, model_file)
    return model_file


def _check(values: dict[str, Any], model: nn.Module) -> None:
    if not isinstance(model, UnfoldedADMM) or not hasattr(model, "for_slots"):
        raise ValueError("Only the model unfolded calibrates its LLRs. Give such a model as init.")
    if not (values["slots"] or {}).get("mix"):
        raise ValueError("The LLRs are calibrated on simulated slots. Leave out slots=none.")
    check_count("steps", values["steps"])
    check_number("lr", values["lr"], "positive")
    usual = defaults("train")
    changed = [key for key in usual.keys() - {*_READ} if values.get(key) != usual[key]]
    changed += [
        f"slots.{key}"
        for key, value in values["slots"].items()
        if key not in ("mix", "importance") and value != usual["slots"].get(key)
    ]
    if changed:
        raise ValueError(f"{min(changed)} is not used when the LLRs are calibrated. Leave it out.")


def _collected(model: UnfoldedADMM, mix: Mix, split: str, seed: int, count: int) -> Rows:
    def of_slot(index: int) -> list[list[np.ndarray]]:
        stream = Stream.of(split, seed, index, _POSITION)
        drops = mix.simulator(mix.choose_part(stream.rng), stream.rng).draw_slots(1, stream)
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            return [[field.numpy() for field in rows] for rows in _of(model, drops, stream.rng)]

    threads, indices = torch.get_num_threads(), list(range(count))
    workers = threads if threads > 1 and sys.platform == "linux" else 0
    loader: Any = DataLoader(indices, None, num_workers=workers, collate_fn=of_slot)  # type: ignore[arg-type]
    found = [rows for slot in tqdm(loader, split, unit="slot", leave=False) for rows in slot]
    if not found:
        raise ValueError("No slot could be received. Raise steps, or check slots.mix.")
    return Rows(*(torch.from_numpy(np.concatenate(field)) for field in zip(*found, strict=True)))


def _of(model: UnfoldedADMM, drops: SlotDrops, rng: np.random.Generator) -> list[Rows]:
    """From one slot, at a few depths. Users who would be marked or warned of are left out."""
    slot, found = drops.observe()[:, :1], []
    depths = rng.choice(model.layers, min(_DEPTHS, model.layers), replace=False)
    first = model._acquire(Chunks(model, slot).problems[0]())
    for index, (p, s) in enumerate(model._unroll(first, int(depths.max()) + 1)):
        if index in depths:
            result = model.result(p := p.after(s), s)
            diagnosis = diagnose(first, result, slot.frame)
            trusted = (diagnosis.cause == Cause.NONE) & ~diagnosis.silent
            trusted = trusted & ~misfits(s.distortion[:, 0, 0], p.constellation)
            if trusted.any():
                raw, sent = RawLlrs.of(p, result), drops.sent_bits[:, 0]
                found.append(_sampled(model, p, s, raw, sent, trusted[0], rng))
    return found


def _sampled(
    model: UnfoldedADMM,
    p: Problem,
    s: State,
    raw: RawLlrs,
    sent: Tensor,
    trusted: Tensor,
    rng: np.random.Generator,
) -> Rows:
    """As many bits of every estimate, so that a narrow grant counts as much as a wide one."""
    assert p.given is not None
    assert raw.linear is not None
    data = p.given.data[:, p.given.bins].expand(raw.own.shape[1:4])
    pairs = (data.any(1) & trusted).nonzero()
    symbol, user = pairs[rng.integers(len(pairs), size=_ROWS)].mT
    chances = data[symbol, :, user].double().numpy()
    bins = np.stack([rng.choice(len(row), _BITS, p=row / row.sum()) for row in chances])
    bits = rng.integers(raw.own.shape[-1], size=bins.shape)
    places = 0, symbol[:, None], torch.from_numpy(bins), user[:, None], torch.from_numpy(bits)

    link, users = model._llr_features(p, s, raw)
    signs = 2 * sent[:, :, p.given.bins] - 1
    raw = raw._replace(own=raw.own * signs, linear=raw.linear * signs)
    fields = (torch.as_tensor(v).to(raw.own).expand_as(raw.own)[places] for v in raw)
    features = (v[:, None, None] for v in (link[0, symbol, 0], users[0, symbol, user]))
    return Rows(*features, *(v[:, None, :, None, None] for v in fields))


def _fit(model: UnfoldedADMM, rows: Rows, lr: float, seed: int) -> None:
    count, generator = len(rows.own), torch.Generator().manual_seed(seed)
    updates = _PASSES * (count // _ROWS_PER_UPDATE + 1)
    logarithms = list(model.for_llrs.requires_grad_().logarithms.parameters())
    networks = [w for name, w in model.for_llrs.named_parameters() if "logarithms" not in name]
    groups = [
        {"params": logarithms, "weight_decay": 0.0},
        {"params": networks, "weight_decay": _WEIGHT_DECAY},
    ]
    adam = torch.optim.AdamW(groups, lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, updates)
    for _ in tqdm(range(updates), "Fitting", leave=False):
        chosen = torch.randint(count, (min(count, _ROWS_PER_UPDATE),), generator=generator)
        adam.zero_grad()
        Rows(*(field[chosen] for field in rows)).cross_entropy(model).backward()
        adam.step()
        schedule.step()
