"""What a training has gained at each depth, and what it has learned: as text and as figures."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from unfolded_admm.plotting import style

Curves = Mapping[str, Sequence[float]]  # a score at each depth, for each kind of input

_BEFORE = style.Look("Before", "#7F7F7F", "x")
_AFTER = style.look("unfolded")._replace(label="After")
_DEPTHS = (1, 2, 3, 4, 6, 10)
_FEW = 3  # layers
_CLOSE = 0.02  # of a curve's span: within it, two depths count as equally good
_VALUES = {
    "rho": "ρ",
    "rho_signal": "ρ of the ADC's message",
    "rho_symbol": "ρ of the constellation's message",
    "softness": "Softness of the ADC's projection",
    "clip_width": "Softness of the ADC's projection",
    "temperature": "Softness of the constellation's projection",
}


def replaced_layers(before: Sequence[float], score: float) -> int | None:
    """How many of the start's layers it takes to reach `score`. None if they never do."""
    slack = _CLOSE * min(max(before) - min(before), 2.5)
    return next((depth for depth, old in enumerate(before, 1) if old <= score + slack), None)


def table(before: Curves, after: Curves, name: str, in_db: bool) -> str:
    """For each kind of input: the score before and after at some depths, and the layers saved."""
    layers, digits = max(map(len, after.values())), 2 if in_db else 4
    depths = [depth for depth in _DEPTHS if depth < layers] + [layers]
    title = f"{name} on the validation data, at layer"
    width = max(len(title), 44)
    lines = [f"{title:<{width}}" + "".join(f"{depth:>9}" for depth in depths)]
    for kind, new in after.items():
        old, few = before[kind], min(_FEW, layers)
        rows = {"before": old, "after": new, "gain": np.subtract(old, new)}
        for row, (label, values) in enumerate(rows.items()):
            cells = "".join(f"{values[depth - 1]:>9.{digits}f}" for depth in depths)
            lines.append(f"{kind * (row == 0):<{width - 8}}{label:>8}{cells}")
        count = replaced_layers(old, new[few - 1])
        if few < layers and (count is None or count > few):
            work = f"beat all {layers}" if count is None else f"do the work of {count}"
            lines[-1] += f"   {few} learned layers {work} before the training"
    return "\n".join(lines)


def gain_figure(before: Curves, after: Curves, name: str) -> Figure:
    kinds = list(after)
    figure, panels = _panels(len(kinds))
    for axes, kind in zip(panels, kinds, strict=True):
        for look, curve in (_BEFORE, before[kind]), (_AFTER, after[kind]):
            style.draw_curve(axes, range(1, len(curve) + 1), curve, look=look)
        axes.set(title=kind, xlabel="Layers", ylabel=style.literal(name))
    style.add_legend(figure, [style.legend_entry(look) for look in (_BEFORE, _AFTER)])
    return figure


def values_figure(before: Mapping[str, Tensor], after: Mapping[str, Tensor]) -> Figure | None:
    """The penalties and the softnesses that have moved. None if none has."""
    names = [
        name
        for name in after
        if name.removeprefix("slot_") in _VALUES
        and not after[name].equal(before.get(name, after[name]))
    ]
    if not names:
        return None
    figure, panels = _panels(len(names))
    for axes, name in zip(panels, names, strict=True):
        for look, values in (_BEFORE, before[name]), (_AFTER, after[name]):
            style.draw_curve(axes, range(1, len(values) + 1), values.cpu(), look=look)
        where = "On slots" if name.startswith("slot_") else "With a known channel"
        axes.set(
            title=_VALUES[name.removeprefix("slot_")], xlabel=f"Layer, {where.lower()}", ylabel=name
        )
    style.add_legend(figure, [style.legend_entry(look) for look in (_BEFORE, _AFTER)])
    return figure


def _panels(count: int) -> tuple[Figure, list]:  # type: ignore[type-arg]
    columns = min(count, 4)
    figure, panels = style.new_figure(columns, -(-count // columns), height=2.6, share_y=False)
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    for unused in panels[count:]:
        unused.remove()
    return figure, panels[:count]
