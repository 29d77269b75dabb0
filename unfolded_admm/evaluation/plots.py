"""A sweep's figures. Colour is the estimator, line style the fronthaul."""

import math
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from unfolded_admm.evaluation.points import Chain, Filter, checked_filter
from unfolded_admm.evaluation.tally import Tally
from unfolded_admm.plotting import style

_AXES = {
    "adc_bits": "ADC resolution (bits per real dimension)",
    "layer": "Layer",
    "bits_per_sample": "Measured fronthaul bits per real sample",
    "fronthaul_bits": "Fronthaul (bits per real dimension)",
    "aps": "Access points",
    "case": "",
    "drop": "NMSE of a drop (dB)",
}
_FIELDS = {
    "snr_shift_db": "SNR relative to the scenario's (dB)",
    "users": "Users",
    "antennas": "Antennas",
    "channel_error_db": "Channel error (dB)",
    "speed_kmh": "Speed of the users (km/h)",
    "interferers": "Interferers",
    "amplifier_backoff_db": "Back-off of the users' amplifiers (dB)",
    "interferer_power_db": "Power of an interferer over a user's (dB)",
}
_CODECS = {
    "lloyd_max": "Lloyd–Max",
    "lloyd_max_fitted": "Lloyd–Max, fitted",
    "bfp": "Block floating point",
    "transform": "Transform",
    "transform_no_symbols": "Transform, no symbols",
    "transform_nmse": "Transform, for NMSE",
}
_RATES = {"ber": "Bit error rate", "bler": "Block error rate"}
_BY_RATE = ("bits_per_sample", "fronthaul_bits")
_MOST_CURVES = 6


@dataclass(frozen=True)
class Plot:
    """`y` against `x`, with a panel for each constellation, ADC and case that `x` leaves open."""

    name: str  # of the file; "{constellation}" in it makes one file a constellation
    x: str = "adc_bits"
    where: Filter = field(default_factory=dict)
    above: str | None = None  # a baseline: plot the paired difference from it
    y: str = "nmse"  # or one of `_RATES`, or the column of a ratio of bit errors

    @classmethod
    def from_config(
        cls,
        name: str,
        keys: Any,
        varied: Sequence[str],
        baselines: Sequence[str],
        over: Sequence[Chain] = (),
    ) -> "Plot":
        key = f"study.figures.{name}"
        if not isinstance(keys, Mapping) or not set(keys) <= {
            "x",
            "y",
            "where",
            "above",
            "separate",
        }:
            raise ValueError(f"{key} is {keys!r}. Its keys are x, y, where, above and separate.")
        if not re.fullmatch(r"[\w-]+", str(name)):
            raise ValueError(f"{key} names a file. Use letters, digits, _ and - alone.")
        plot = cls(
            f"{name}_{{constellation}}" if keys.get("separate") else str(name),
            keys.get("x", cls.x),
            checked_filter(f"{key}.where", keys.get("where", {})),
            keys.get("above"),
            keys.get("y", cls.y),
        )
        rates = [*_RATES, *(f"over_{chain}" for chain in over)]
        if plot.y != "nmse" and (plot.y not in rates or plot.above or plot.x == "drop"):
            raise ValueError(
                f"{key}.y is {plot.y!r}. Choose nmse, or else one of {', '.join(rates)}, "
                "without above and with an x other than drop."
            )
        if plot.x not in (axes := [*_AXES, *varied]):
            raise ValueError(f"{key}.x is {plot.x!r}. Choose from {', '.join(axes)}.")
        if plot.above not in (None, *baselines):
            raise ValueError(f"{key}.above is {plot.above!r}. Choose one of study.baselines.")
        return plot

    def draw(self, tallies: Sequence[Tally]) -> dict[str, Figure]:
        names = list(dict.fromkeys(tally.point.estimator for tally in tallies))
        files = _grouped(
            filter(self._shows, tallies),
            lambda t: self.name.format(constellation=t.point.constellation),
        )
        return {name: self._figure(group, names) for name, group in files.items()}

    def refusal(self, tallies: Sequence[Tally]) -> str | None:
        """Why `draw` gives nothing. One whose points were left out of the sweep gets a warning."""
        if any(map(self._shows, tallies)):
            return None
        name = self.name.removesuffix("_{constellation}")
        points = [tally for tally in tallies if tally.point.matches(self.where)]
        if points and self.y != "nmse" and not any(self.y in tally.rates for tally in points):
            return (
                f"The figure {name} was not drawn: its y is {self.y}, which this study does not "
                "measure. Bit errors need slots or study.detectors; or choose y=nmse."
            )
        print(
            f"warning: The figure {name} was not drawn: no measured point has its x={self.x}, "
            f"where={self.where} and above={self.above}.",
            file=sys.stderr,
        )
        return None

    def _shows(self, tally: Tally) -> bool:
        point = tally.point
        return (
            point.matches(self.where)
            and bool(point.layer) == (self.x == "layer")
            and ((self.y == "nmse" and tally.nmse.drops > 0) or self.y in tally.rates)
            and (self.above is None or self.above in tally.gains)
            and (self.x != "bits_per_sample" or point.fronthaul == "none" or self.x in tally.row())
        )

    def _figure(self, tallies: list[Tally], names: list[str]) -> Figure:
        # A case that brings its own constellation still belongs beside the other cases.
        pairs = {(tally.point.case, tally.point.constellation) for tally in tallies}
        by_constellation = self.x != "case" or len(pairs) > len(dict(pairs))
        # So does one that brings its own ADC.
        adcs = {(tally.point.case, tally.point.adc_bits) for tally in tallies}
        own_adcs = len(adcs) == len(dict(adcs)) and len(set(dict(adcs).values())) > 1
        by_adc = self.x != "adc_bits" and not (self.x == "case" and own_adcs)
        panels = _grouped(tallies, lambda tally: self._title(tally, by_constellation, by_adc))
        columns = len(panels) if len(panels) < 4 else 2 + (len(panels) > 4)
        if self.y != "nmse" and len(apart := self._uncrowded(panels, names)) > len(panels):
            panels, columns = apart, min(math.ceil(len(apart) / len(panels)), 4)
        rows = math.ceil(len(panels) / columns)
        one_case = len({tally.point.case for tally in tallies}) == 1
        share_y = self.y == "nmse" or self.x == "case" or one_case
        figure, grid = style.new_figure(columns, rows, share_y=share_y)
        # The paper's fronthauls come first, so that they keep their line styles in every figure.
        rank = {"none": 0, "lloyd_max": 1}
        ranked = sorted(tallies, key=lambda tally: rank.get(tally.point.fronthaul, 2))
        links = list(dict.fromkeys(map(self._link, ranked)))
        styles = self._line_styles(links, tallies)
        for index, (title, members) in enumerate(panels.items()):
            axes = grid[index]
            curves = _grouped(members, lambda t: (t.point.estimator, self._link(t)))
            for (name, link), curve in curves.items():
                self._curve(axes, curve, self._look(name, names), styles[link])
            self._label(axes, title, first_column=index % columns == 0)
        for unused in grid[len(panels) :]:
            unused.remove()
        if self.x == "case":
            grid[0].invert_yaxis()
            if columns == 1:  # the cases' names would take most of the only panel's width
                longest = max(len(tally.point.case) for tally in tallies)
                figure.set_figwidth(figure.get_figwidth() + 0.06 * min(longest, 60))
        shown = dict.fromkeys(tally.point.estimator for tally in tallies)
        entries = [style.legend_entry(self._look(name, names)) for name in shown]
        if links != ["Unlimited fronthaul"]:
            entries += [style.style_entry(link, styles[link]) for link in links]
        style.add_legend(figure, entries, columns=2 * columns)
        figure.set_figheight(figure.get_figheight() + 0.15 * (len(entries) / (2 * columns) - 2))
        return figure

    def _look(self, name: str, names: list[str]) -> style.Look:
        """No line joins the cases, so among them every estimator needs a marker."""
        look = style.look(name, names)
        return look._replace(marker=look.marker or "|") if self.x == "case" else look

    def _uncrowded(
        self, panels: dict[str, list[Tally]], names: list[str]
    ) -> dict[str, list[Tally]]:
        """A panel of too many curves becomes one for each estimator, beside the unquantised one."""
        apart = {}
        for title, members in panels.items():
            if len({(t.point.estimator, self._link(t)) for t in members}) <= _MOST_CURVES:
                apart[title] = members
                continue
            groups = _grouped(members, lambda tally: tally.point.estimator)
            reference = groups.pop("unquantised", [])
            for name, group in groups.items():
                apart[f"{style.look(name, names).label}\n{title}"] = group + reference
        return apart

    def _curve(self, axes: Axes, curve: list[Tally], look: style.Look, line: Any) -> None:
        if self.x == "drop":
            values, probability = curve[0].per_drop.cumulative()
            marks = np.unique(np.searchsorted(probability, np.arange(0.1, 1, 0.2))).tolist()
            axes.plot(values, probability, markevery=marks, **style.line_options(look, line))
            return
        y, low, high = np.array([self._ordinate(tally) for tally in curve]).T
        if self.x == "case":
            labels = [style.literal(tally.point.case) for tally in curve]
            axes.errorbar(y, labels, xerr=[y - low, high - y], **style.line_options(look, "none"))
        elif self.x in _BY_RATE and curve[0].point.fronthaul_bits == math.inf:
            axes.axhline(y[0], **style.line_options(look._replace(marker=""), line))
        else:
            x = [tally.row()[self.x] for tally in curve]
            if all(isinstance(value, int | float) for value in x):
                x, y, low, high = np.array([x, y, low, high])[:, np.argsort(x)]
                axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
            else:
                x = [style.literal(str(value)) for value in x]
            style.draw_curve(axes, x, y, low, high, look=look, style=line)

    def _ordinate(self, tally: Tally) -> tuple[float, float, float]:
        if self.y != "nmse":
            value, low, high = tally.rates[self.y].interval()
            high = min(high, 1) if self.y in _RATES else high
            # A log scale has no place for none.
            return (value, low, high) if 0 < value < math.inf else (math.nan,) * 3
        if self.above is None:
            return tally.nmse.interval().in_db()
        gain = tally.gains[self.above].interval().in_db()
        return -gain.value, -gain.high, -gain.low

    def _label(self, axes: Axes, title: str, first_column: bool) -> None:
        nmse = "NMSE (dB)"
        if self.above is not None:
            nmse = f"NMSE relative to {style.look(self.above).label} (dB)"
        if self.y != "nmse":
            reference = self.y.removeprefix("over_").replace("true_channel", "perfect CSI")
            nmse = _RATES.get(self.y, f"Bit errors relative to {style.literal(reference)}")
            self._scale_rates(axes)
        across, up = {**_AXES, **_FIELDS}.get(self.x, self.x), nmse
        if self.x == "case":
            across, up = nmse, ""
        elif self.x == "drop":
            up = "Share of drops at or below"
        axes.set(title=title, xlabel=across, ylabel=up if first_column else "")

    def _scale_rates(self, axes: Axes) -> None:
        """A log scale, if there are errors to show."""
        across = self.x == "case"
        drawn = (line.get_xdata() if across else line.get_ydata() for line in axes.lines)
        values = np.concatenate([np.asarray(part, float) for part in drawn])
        if not len(values := values[np.isfinite(values)]):
            return
        (axes.set_xscale if across else axes.set_yscale)("log")
        if self.y not in _RATES:
            _scale_ratios(axes, values, across)

    def _title(self, tally: Tally, by_constellation: bool, by_adc: bool) -> str:
        point, parts = tally.point, []
        if self.x != "case" and self.x not in tally.columns:
            parts.append(style.literal(point.case))
        constellation = re.sub(r"(\d+)", r"\1-", point.constellation.upper())
        if by_constellation and constellation not in "".join(parts):
            parts.append(constellation)
        if by_adc:
            parts.append(f"{point.adc_bits}-bit ADC")
        if point.detector:
            parts += [f"{point.aps} APs"] * (self.x != "aps") + [
                f"{point.detector.upper()} detector"
            ]
        return ", ".join(filter(None, parts))

    def _link(self, tally: Tally) -> str:
        name, bits = tally.point.fronthaul, tally.point.fronthaul_bits
        if name == "none":
            return "Unlimited fronthaul"
        if bits == math.inf:
            return f"Unlimited, {style.literal(name)}"
        label = _CODECS.get(name, style.literal(name))
        return label if self.x in _BY_RATE else f"{label}, {bits:g} bit{'s' * (bits != 1)}"

    def _line_styles(self, links: list[str], tallies: list[Tally]) -> dict[str, Any]:
        """The style of each fronthaul's bits, unless two fronthauls would then look alike."""
        styles = {self._link(t): style.line_style(t.point.fronthaul_bits) for t in tallies}
        if self.x not in _BY_RATE and len(set(styles.values())) == len(links):
            return styles
        return {link: style.LINE_STYLES[i % len(style.LINE_STYLES)] for i, link in enumerate(links)}


def _scale_ratios(axes: Axes, ratios: np.ndarray, across: bool) -> None:
    """Plain numbers and a line at 1. The ratios set the limits, since an interval may be huge."""
    (axes.axvline if across else axes.axhline)(1, color="black", linewidth=0.8, zorder=1)
    low, high = min(ratios.min(), 1) / 1.5, max(ratios.max(), 1) * 1.5
    (axes.set_xlim if across else axes.set_ylim)(low, high)
    steps = (1, 1.5, 2, 3, 5, 7) if high < 20 * low else (1, 3)
    axis = axes.xaxis if across else axes.yaxis
    axis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
    axis.set_major_formatter("{x:g}")


def _grouped(tallies: Iterable[Tally], key: Callable[[Tally], Any]) -> dict[Any, list[Tally]]:
    groups = defaultdict(list)
    for tally in tallies:
        groups[key(tally)].append(tally)
    return groups
