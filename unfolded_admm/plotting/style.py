"""One look for every figure: colour and marker name the estimator, line style the fronthaul."""

import io
import math
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from unfolded_admm.storage.atomic import atomic_path


class Look(NamedTuple):
    label: str
    colour: str
    marker: str


# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
_LOOKS = {
    "benchmark": Look("Benchmark", "#7F7F7F", "x"),
    "lmmse": Look("Bussgang LMMSE", "#E69F00", "v"),
    "classical": Look("Classical ADMM", "#0072B2", "s"),
    "classical_tuned": Look("Classical ADMM, tuned", "#56B4E9", "D"),
    "classical_transform": Look("Classical ADMM", "#44AA99", "d"),
    "ep": Look("Expectation propagation", "#009E73", "^"),
    "ep_for_six": Look("EP, tuned for six layers", "#332288", "*"),
    "unfolded": Look("Unfolded ADMM", "#D55E00", "o"),
    "unfolded_plain": Look("Plain unfolding", "#CC79A7", "P"),
    "unfolded+decoder": Look("Unfolded, decoder in the loop", "#882255", "*"),
    "unfolded+prior": Look("Unfolded, four calls with a prior", "#CC79A7", "h"),
    "lmmse+prior": Look("LMMSE, four calls with a prior", "#8C510A", "<"),
    "lmmse+true_radio": Look("LMMSE, true radio", "#8C510A", "<"),
    "unfolded+radio": Look("Unfolded, radio learned", "#882255", "*"),
    "unfolded+true_radio": Look("Unfolded, true radio", "#000000", ""),
    "no_amplifiers": Look("Not cancelled", "#56B4E9", "D"),
    "untrained": Look("Before training", "#7F7F7F", "x"),
    "checkpoint": Look("Your checkpoint", "#882255", "*"),
    "full": Look("Full model", "#D55E00", "o"),
    "true_channel": Look("Perfect CSI", "#000000", ""),
    "bound": Look("Bound", "#000000", ""),
    "genie_bound": Look("Genie-aided bound", "#000000", "|"),
    "unquantised": Look("Unquantised", "#000000", ""),
}
_SPARE_COLOURS = ("#332288", "#999933", "#882255", "#44AA99", "#8C510A", "#AA4499")
_SPARE_MARKERS = ("*", "<", ">", "p", "h", "X", "d")
# Line styles for a figure that tells apart something other than fronthaul bits.
LINE_STYLES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_STYLE_OF_BITS = dict(zip((math.inf, 4, 2, 1, 3), LINE_STYLES, strict=False))
_PAGE_INCHES = 7.16  # the width of two IEEE columns


def look(estimator: str, among: Sequence[str] = ()) -> Look:
    """An estimator's look. Names from outside the package differ from those `among` them."""
    if estimator in _LOOKS:
        return _LOOKS[estimator]
    others = [name for name in among if name not in _LOOKS]
    index = others.index(estimator) if estimator in others else zlib.crc32(estimator.encode())
    return Look(
        literal(estimator),
        _SPARE_COLOURS[index % len(_SPARE_COLOURS)],
        _SPARE_MARKERS[index % len(_SPARE_MARKERS)],
    )


def line_style(fronthaul_bits: float) -> Any:
    """Solid for unlimited fronthaul, dashed for 4 bits, dotted for 2."""
    return _STYLE_OF_BITS.get(fronthaul_bits, LINE_STYLES[-1])


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


class _ShownFigure(Figure):
    """A notebook shows it, although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png", dpi=110)
        return png.getvalue()


def new_figure(
    columns: int = 1, rows: int = 1, *, height: float = 3.0, share_y: bool | Literal["row"] = True
) -> tuple[Figure, list[Axes]]:
    """Panels of one journal column's width each, and `height` inches, in reading order."""
    figure = _ShownFigure(figsize=(0.4 + 3.3 * columns, 0.6 + height * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=share_y, squeeze=False).flat)
    for axes in panels:
        axes.grid(color="0.88", linewidth=0.5)
        axes.set_axisbelow(True)
        axes.tick_params(which="both", labelsize=8)
    return figure, panels


def new_grid(columns: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Panels that are small enough for all to fit on a journal page's width. A row shares y."""
    figure, panels = new_figure(columns, rows, height=2.4 if rows == 1 else 1.7, share_y="row")
    figure.set_figwidth(_PAGE_INCHES)
    return figure, panels


def draw_curve(
    axes: Axes,
    x: ArrayLike,
    y: ArrayLike,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    *,
    look: Look,
    style: Any = "-",
) -> None:
    """A curve with its confidence band."""
    axes.plot(x, y, **line_options(look, style))
    if low is not None and high is not None:
        axes.fill_between(x, low, high, color=look.colour, alpha=0.16, linewidth=0)


def legend_entry(look: Look, style: Any = "-") -> Line2D:
    return Line2D([], [], label=look.label, **line_options(look, style))


def style_entry(label: str, style: Any) -> Line2D:
    """A legend entry that explains a line style."""
    return legend_entry(Look(label, "0.25", ""), style)


def add_legend(figure: Figure, entries: Sequence[Line2D], columns: int = 2) -> None:
    """Below the panels, where it hides no curve."""
    figure.legend(
        handles=entries,
        loc="outside lower center",
        ncols=columns,
        fontsize=7.5,
        frameon=False,
        handlelength=2.8,
        columnspacing=1.2,
    )


def save_figure(figure: Figure, stem: str | os.PathLike[str]) -> list[Path]:
    """Write `stem`.png and `stem`.pdf, each whole or not at all."""
    paths = [Path(f"{stem}.png"), Path(f"{stem}.pdf")]
    for path in paths:
        with atomic_path(path) as temporary:
            write_figure(figure, temporary, path.suffix[1:])
    return paths


def write_figure(figure: Figure, path: Path, kind: str) -> None:
    for axes in figure.axes:
        for text in axes.title, axes.xaxis.label, axes.yaxis.label:
            text.set_fontsize(9)
    # Publishers refuse matplotlib's default Type 3 fonts.
    with mpl.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=200, format=kind)


def line_options(look: Look, style: Any = "-", **changes: Any) -> dict[str, Any]:
    """The keywords of `Axes.plot` for a look."""
    return {
        "color": look.colour,
        "marker": look.marker,
        "linestyle": style,
        "linewidth": 1.2,
        "markersize": 4,
        "markerfacecolor": "white",
        "markeredgewidth": 0.9,
        **changes,
    }
