"""`evaluate.py data=files`: the estimators on a user's own files, by the truths that these hold."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unfolded_admm import losses
from unfolded_admm.captures.collection import Collection, Item
from unfolded_admm.evaluation.statistics import Interval, Ratio
from unfolded_admm.evaluation.study import Block, Measurements, Report, Row, Setting
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.phy.slot import Slot
from unfolded_admm.plotting import style
from unfolded_admm.storage.loading import load

TRUTHS = ("clean_signal", "sent_bits")
_BASELINES = ("lmmse", "classical", "ep")
_SCORES = {
    "nmse_db": "NMSE (dB)",
    "ber": "Bit error rate",
    "bits_loss": "Cross-entropy of a bit (bits)",
    "samples_loss": "Cross-entropy of a sample's codes (bits)",
}


class FileScores:
    """A block is a file. With a checkpoint, the shipped model is one more baseline."""

    def __init__(self, setting: Setting, collection: Collection, split: str) -> None:
        self.collection = collection
        self.estimators = {name: setting.estimator(name) for name in _BASELINES}
        if setting.checkpoint is None:
            self.estimators["unfolded"] = setting.estimator("unfolded")
        else:
            shipped = load("unfolded", compiled=setting.compiled, tolerance=setting.tolerance)
            self.estimators["unfolded"] = shipped
            self.estimators["checkpoint"] = setting.estimator("checkpoint", "unfolded")
        self.items = {path: range(collection.open(path).size) for path in collection.paths}
        if split != "test":
            training, validation = collection.split(self.items)
            self.items = training if split == "train" else validation
        self.paths = list(self.items)
        self.blocks = [
            Block(split, 0, number, len(self.items[path])) for number, path in enumerate(self.paths)
        ]

    def cautions(self) -> list[str]:
        """A truth that no file holds goes unmentioned, unless its name seems misspelt."""
        found = self.collection.cautions()
        for truth in TRUTHS:
            lacking = [path for path in self.collection.lacking(truth) if path in self.items]
            hints = (self.collection.misspelling(path, truth) for path in lacking)
            hint = next(filter(None, hints), "")
            if hint or 0 < len(lacking) < len(self.paths):
                found.append(
                    f"{truth} is missing from {len(lacking)} of the {len(self.paths)} files, such "
                    f"as {lacking[0]}. {hint}Save it there, or the scores that need it leave "
                    "those files out."
                )
        return found

    def measure(self, block: Block) -> Measurements:
        path = self.paths[block.number]
        each = [
            [_sums(model, item) for model in self.estimators.values()]
            for item in map(self.collection.open(path).item, self.items[path])
        ]
        return {"sums": np.array(each)}  # [items, estimators, scores, 2]

    def report(self, blocks: Iterable[Measurements]) -> Report:
        by_file = [block["sums"] for block in blocks]
        totals = self._intervals(np.concatenate(by_file))
        if not (shown := [s for s in _SCORES if any(s in own for own in totals.values())]):
            raise ValueError("The files hold no clean_signal, so there is nothing to score.")
        files = [
            {"file": path.name, **row}
            for path, sums in zip(self.paths, by_file, strict=True)
            for row in _rows(self._intervals(sums), len(sums))
        ]
        cells = (
            [name, *(f"{own[s].value:.4g}" if s in own else "" for s in shown)]
            for name, own in totals.items()
        )
        summary = text_table(["estimator", *(_SCORES[s] for s in shown)], cells)
        if "samples_loss" in shown:
            summary += "\n\nlmmse and classical predict no samples, so their codes have no score."
        if "checkpoint" in totals and self.blocks[0].split == "test":
            summary += (
                "\n\nIf the checkpoint was trained on these files, they flatter it. "
                "split=validation scores only those that the training held back."
            )
        rows = _rows(totals, sum(map(len, by_file)))
        return Report(rows, {"scores": _figure(totals, shown)}, summary, {"files": files})

    def _intervals(self, sums: np.ndarray) -> dict[str, dict[str, Interval]]:
        found: dict[str, dict[str, Interval]] = {name: {} for name in self.estimators}
        for name, own in zip(found, sums.transpose(1, 2, 0, 3), strict=True):
            for score, pairs in zip(_SCORES, own, strict=True):
                if len(pairs := pairs[pairs[:, 1] > 0]):
                    interval = Ratio().add(*pairs.T).interval()
                    if score == "ber" and interval.high > 1:
                        interval = interval._replace(high=1.0)
                    found[name][score] = interval.in_db() if score == "nmse_db" else interval
        return found


def _sums(model: Any, item: Item) -> list[tuple[float, float]]:
    """For each of the scores, a sum and its count. Both are 0 where there is no such score."""
    given, truths = item
    estimate, sums = model(given), {}
    if "clean_signal" in truths and truths["clean_signal"].any():
        sums["nmse_db"] = losses.nmse(estimate, given, truths["clean_signal"]).item(), 1
    if isinstance(given, Slot) and "sent_bits" in truths:
        where, sent = losses.data_bits(given, truths["sent_bits"])
        loss = losses.bits(estimate, given, truths["sent_bits"]).item()
        sums["ber"] = ((estimate.llr[where] > 0) != sent).sum().item(), len(sent)
        sums["bits_loss"] = loss * len(sent), len(sent)
    if isinstance(given, Slot) and estimate.prediction is not None:
        count = given.samples.numel()
        sums["samples_loss"] = losses.samples(estimate, given).item() * count, count
    return [sums.get(score, (0, 0)) for score in _SCORES]


def _rows(found: dict[str, dict[str, Interval]], items: int) -> list[Row]:
    rows = []
    for name, own in found.items():
        row: Row = {"estimator": name, "drops": items}
        for score, (value, low, high) in own.items():
            ends = (
                ("ci_low_db", "ci_high_db")
                if score == "nmse_db"
                else (f"{score}_low", f"{score}_high")
            )
            row |= {score: value, ends[0]: low, ends[1]: high}
        rows.append(row)
    return rows


def _figure(found: dict[str, dict[str, Interval]], scores: list[str]) -> Figure:
    figure, panels = style.new_figure(len(scores), height=2.2)
    looks = [style.look(name, list(found)) for name in found]
    for axes, score in zip(panels, scores, strict=True):
        for place, (look, own) in enumerate(zip(looks, found.values(), strict=True)):
            value, low, high = own.get(score, (math.nan,) * 3)
            bars = [[value - low], [high - value]]
            axes.errorbar(value, -place, xerr=bars, **style.line_options(look, "none"))
        axes.set_yticks(-np.arange(len(looks)), [look.label for look in looks])
        axes.set(xlabel=_SCORES[score])
    figure.suptitle("Lower is better. The bars are 95% confidence intervals.", fontsize=9)
    return figure
