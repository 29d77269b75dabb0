"""Block errors of our receiver and of Sionna's on the link of `neural_rx_link.py`."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, pairwise
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_admm.evaluation.neural_rx_link import Drawn, Link
from unfolded_admm.evaluation.statistics import Ratio
from unfolded_admm.evaluation.study import Block, Measurements, Report, Row, Setting
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.nr import PUSCHReceiver
from unfolded_admm.nr.peers import GainControlledADC, Peer
from unfolded_admm.phy import checks
from unfolded_admm.phy.quantisers import MAX_BITS
from unfolded_admm.plotting import style
from unfolded_admm.simulation.sionna_umi import sionna_phy
from unfolded_admm.simulation.streams import Stream

LEVEL = 0.1  # of block errors, at which receivers are compared
# Each channel estimate of a peer, and whose colour and marker it takes.
_LOOKS = {"ls": "lmmse", "lmmse": "classical", "true_profile": "ep", "perfect": "benchmark"}
_LINES: dict[int | None, str] = {4: "-.", 3: "--", 2: ":"}  # by the ADC's bits


@dataclass(frozen=True)
class Entry:
    """One receiver of the contest.

    Attributes:
        label: in the figure.
        ebno_db: where it is measured.
        adc_bits: None is no ADC for a peer, and 8 bits for ours.
        loop: whether the decoder runs four times before the end.
        detector: a peer's, from `nr.peers.DETECTORS`. None is our receiver.
        channel: a peer's channel estimate: "ls"; "lmmse" for a generic delay profile or for the
            "true_profile"; or "perfect".
        estimator: ours, as `load` takes it.
        versus: the receiver over which its lead at 10% block errors is reported.
    """

    label: str
    ebno_db: Sequence[float]
    adc_bits: int | None = None
    loop: bool = False
    detector: str | None = None
    channel: str = "lmmse"
    estimator: str = "unfolded"
    versus: str | None = None

    def __post_init__(self) -> None:
        if self.channel not in _LOOKS:
            raise ValueError(f"channel is {self.channel!r}. Choose from {', '.join(_LOOKS)}.")
        if not isinstance(self.ebno_db, Sequence) or not self.ebno_db:
            raise ValueError(f"ebno_db is {self.ebno_db!r}. Give a list, as in [1,2].")
        for value in self.ebno_db:
            checks.check_decibels("ebno_db", value)
        checks.check_count("adc_bits", self.adc_bits or 1, 1, MAX_BITS)


class Contest:
    """A drop is one slot, with a transport block of each user. All receivers hear the same slots.

    Args:
        receivers: the arguments of an `Entry` for each name.
        only: the names to run; None runs all.
        prbs: the bandwidth. The published figures hold for 132.
        published: for each label, the Eb/N0 in dB at 10% block errors.
        panels: for each title, the names and published labels that it shows. A panel is left out
            if none of its receivers runs.
    """

    def __init__(
        self,
        setting: Setting,
        receivers: Mapping[str, Mapping[str, Any]],
        only: Sequence[str] | None = None,
        prbs: int = 132,
        published: Mapping[str, float] | None = None,
        panels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        checks.check_count("study.prbs", prbs, 1, 275)
        if isinstance(only, str) or not set(only or ()) <= set(receivers):
            raise ValueError(f"study.only is {only!r}. Give a list from {', '.join(receivers)}.")
        self.entries = {name: Entry(**receivers[name]) for name in only or receivers}
        self.published = dict(published or {}) if prbs == 132 else {}
        self.panels = panels or {}
        self.link = link = Link(prbs)
        phy, dmrs = sionna_phy(), link.transmitter._pusch_configs[0].dmrs
        self._modulator = phy.ofdm.OFDMModulator(link.grid.cyclic_prefix_length)
        self._demodulator = phy.ofdm.OFDMDemodulator(12 * prbs, 0, link.grid.cyclic_prefix_length)
        layout = dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data
        self._estimators: dict[str, Callable[..., Any]] = {
            "ls": phy.nr.PUSCHLSChannelEstimator(link.grid, *layout, interpolation_type="lin"),
        }
        for name in {"lmmse", "true_profile"} & {
            e.channel for e in self.entries.values() if e.detector
        }:
            self._estimators[name] = link.wiener_estimator(name == "true_profile")
        self._receivers = {name: self._receiver(e, setting) for name, e in self.entries.items()}

    def measure(self, block: Block) -> Measurements:
        wrong, seconds = defaultdict(list), defaultdict(list)
        for number in range(block.drops):
            drawn = self.link.draw(Stream.of(block.split, block.seed, block.number, number))
            for name, entry in self.entries.items():
                for ebno_db in entry.ebno_db:
                    no = self.link.noise_power(ebno_db)
                    y = self._modulator(drawn.clean + no.sqrt() * drawn.noise)
                    adc = GainControlledADC(y, entry.adc_bits or MAX_BITS)
                    start = time.process_time()
                    blocks = self._decode(name, y, adc, no, drawn)
                    seconds[name].append(time.process_time() - start)
                    wrong[name].append(int((blocks != drawn.blocks).any(-1).sum()))
        lost = {name: np.reshape(own, (block.drops, -1)) for name, own in wrong.items()}
        return lost | {f"{name} seconds": np.array(own) for name, own in seconds.items()}

    def report(self, blocks: Iterable[Measurements]) -> Report:
        parts, users = list(blocks), self.link.grid.num_tx
        rows, crossings, resampled = [], [], {}
        for name, entry in self.entries.items():
            lost = np.concatenate([part[name] for part in parts])
            for ebno_db, own in zip(entry.ebno_db, lost.T, strict=True):
                rate, low, high = Ratio().add(own, users).interval()
                rows.append(
                    {"estimator": name, "adc_bits": entry.adc_bits, "ebno_db": float(ebno_db)}
                    | {"bler": rate, "bler_low": low, "bler_high": min(high, 1), "drops": len(own)}
                )
            least = 0.5 / (len(lost) * users)  # stands for a point without errors
            # A bootstrap over the slots, with the same draws for every receiver.
            rates = np.random.default_rng(0).choice(lost, (1000, len(lost))).mean(1) / users
            rates = rates.clip(least)
            resampled[name] = np.array([crossing(entry.ebno_db, own, True) for own in rates])
            seconds = np.median(np.concatenate([part[f"{name} seconds"] for part in parts]))
            at = crossing(entry.ebno_db, (lost.mean(0) / users).clip(least))
            crossings.append(
                {"estimator": name, "ebno_db": at, "interval_db": _half_width(resampled[name])}
                | {"seconds": float(seconds)}
            )
        found: dict[Any, Any] = {row["estimator"]: row["ebno_db"] for row in crossings}
        for row, (name, entry) in zip(crossings, self.entries.items(), strict=True):
            if (other := entry.versus) in resampled:
                row |= {"versus": other, "lead_db": found[other] - found[name]}
                row["lead_interval_db"] = _half_width(resampled[other] - resampled[name])
        figures, tables = {"neural_rx": self._figure(rows)}, {"crossings": crossings}
        return Report(rows, figures, self._summary(rows, crossings), tables)

    def _receiver(self, entry: Entry, setting: Setting) -> Any:
        if entry.detector is not None:
            return Peer(self.link.transmitter, entry.detector, 4 * entry.loop)
        estimator, every = setting.estimator(entry.estimator), 4 if entry.loop else None
        if entry.loop and (getattr(estimator, "layers", 1) - 1) // 4 != 4:
            raise ValueError(
                f"{entry.estimator} would not run its decoder as often as the peers do. Give a "
                "model of 17 to 20 layers, or leave out the loop."
            )
        return PUSCHReceiver(self.link.transmitter, estimator=estimator, every=every)

    def _decode(
        self, name: str, y: Tensor, adc: GainControlledADC, no: Tensor, drawn: Drawn
    ) -> Tensor:
        entry, receiver = self.entries[name], self._receivers[name]
        if entry.detector is None:
            return receiver(adc.output, no, adc_levels=adc.levels)[0]
        if entry.adc_bits is not None:
            # On validation slots, no other factor on this noise power was better than 1.
            y, no = adc.linearised, no + adc.distortion
        y = self._demodulator(y)
        if entry.channel == "perfect":
            return receiver(y, drawn.h, torch.zeros(1), no)
        return receiver(y, *self._estimators[entry.channel](y, no), no)

    def _summary(self, rows: list[Row], crossings: list[Row]) -> str:
        lines = []
        for c in crossings:
            own = (r for r in rows if r["estimator"] == c["estimator"])
            rates = ", ".join(f"{r['bler']:.1%} at {r['ebno_db']:g}" for r in own)
            at, lead = _decibels(c["ebno_db"], c["interval_db"]), ""
            if "versus" in c:
                lead = f"{_decibels(c['lead_db'], c['lead_interval_db'])} over {c['versus']}"
            lines.append([c["estimator"], rates, at, lead, f"{c['seconds']:.2f}"])
        for label, value in self.published.items():
            lines.append([label, "published, not run here", f"{value:.2f}", "", ""])
        header = "receiver", "block errors at Eb/N0 (dB)", "10% at (dB)", "lead (dB)", "slot (s)"
        return text_table(header, lines, labels=2)

    def _figure(self, rows: list[Row]) -> Figure:
        shown = {t: names for t, names in self.panels.items() if self.entries.keys() & names}
        shown = shown or {"": list(self.entries)}
        count = len(shown)
        figure, panels = style.new_figure(min(count, 3), -(-count // 3), height=3.4)
        for spare in panels[count:]:
            spare.remove()
        for axes, (title, names) in zip(panels, shown.items(), strict=False):
            markers = cycle("*PX")
            for name in names:
                own = [row for row in rows if row["estimator"] == name and row["bler"]]
                if name in self.published:
                    label = style.literal(f"Published, not run here: {name}")
                    axes.plot(self.published[name], LEVEL, f"k{next(markers)}", label=label)
                elif own:
                    entry, keys = self.entries[name], ("ebno_db", "bler", "bler_low", "bler_high")
                    look = style.look(_LOOKS[entry.channel] if entry.detector else "unfolded")
                    line = _LINES.get(entry.adc_bits, "-")
                    style.draw_curve(
                        axes, *([r[k] for r in own] for k in keys), look=look, style=line
                    )
                    axes.lines[-1].set_label(style.literal(entry.label))
            axes.axhline(LEVEL, color="0.5", linewidth=0.6)
            axes.set(yscale="log", ylim=(0.01, 1), title=style.literal(title))
            axes.set(xlabel="Eb/N0 (dB)", ylabel="Block error rate")
            if axes.get_legend_handles_labels()[0]:
                below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.22)}
                axes.legend(**below, fontsize=7.5, frameon=False, handlelength=2.8)
        return figure


def crossing(x: Sequence[float], rates: Iterable[float], beyond: bool = False) -> float:
    """Where the rates fall through `LEVEL`, on straight lines through their logarithms.

    Outside the points it is NaN, unless the first or last line is to be followed `beyond` them.
    """
    pairs = list(pairwise(sorted(zip(x, np.maximum(list(rates), LEVEL / 100), strict=True))))
    chosen = [(a, b) for a, b in pairs if a[1] >= LEVEL > b[1]]
    if beyond and pairs and not chosen:
        chosen = [pairs[0] if pairs[0][0][1] < LEVEL else pairs[-1]]
    for (left, above), (right, below) in chosen:
        if above > below:
            return left + (right - left) * math.log(above / LEVEL) / math.log(above / below)
    return math.nan


def _half_width(resampled: np.ndarray) -> float:
    """Of the 95% interval. It is NaN if a resample has no value."""
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(high - low) / 2


def _decibels(value: float, half_width: float) -> str:
    if math.isnan(value):
        return "outside the points"
    return f"{value:.2f}" + ("" if math.isnan(half_width) else f" ±{half_width:.2f}")
