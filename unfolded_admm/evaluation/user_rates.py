"""`experiment=user_rates`: the distribution of the users' spectral efficiency in a network."""

from collections.abc import Iterable
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unfolded_admm.evaluation import rates
from unfolded_admm.evaluation.designs import Design, Designs
from unfolded_admm.evaluation.statistics import quantile
from unfolded_admm.evaluation.study import Block, Measurements, Report, Row, Setting
from unfolded_admm.plotting import style

# A column of the results, the share of the users below it, and its label.
_QUANTILES = {"median": (0.5, "Median"), "likely_95": (0.05, "95%-likely")}
_UNIT = "bit/s/Hz"


class UserRates:
    """The arguments are those of `Designs`."""

    def __init__(self, setting: Setting, **designs: Any) -> None:
        self.designs = Designs(setting, **designs)

    def measure(self, block: Block) -> Measurements:
        return self.designs.measure(block)

    def report(self, blocks: Iterable[Measurements]) -> Report:
        s = self.designs.scenario
        data_share = rates.symbol_rate_hz(s) / rates.occupied_band_hz(s)
        efficiency = data_share * np.concatenate([block["rates"] for block in blocks])
        users = dict(zip(self.designs.all, efficiency.swapaxes(0, 1), strict=True))  # [drops, K]
        rows = {design: self._row(design, own) for design, own in users.items()}
        each_user = [
            design._asdict() | {"drop": drop, "user": user, "spectral_efficiency": float(value)}
            for design, own in users.items()
            for (drop, user), value in np.ndenumerate(own)
        ]
        figures = {"user_rates": self._distributions(users), "rates_by_bits": self._by_bits(rows)}
        return Report(list(rows.values()), figures, self._summary(rows), {"users": each_user})

    def _row(self, design: Design, users: np.ndarray) -> Row:
        row = self.designs.row(design)
        for column, (share, _) in _QUANTILES.items():
            row |= quantile(users, share).columns(column)
        return row | {"mean": float(users.mean()), "drops": len(users)}

    def _summary(self, rows: dict[Design, Row]) -> str:
        table = self.designs.table(
            lambda design: " / ".join(f"{rows[design][column]:.2f}" for column in _QUANTILES)
        )
        return f"The users' spectral efficiency ({_UNIT}): median / reached by 95%\n{table}"

    def _distributions(self, users: dict[Design, np.ndarray]) -> Figure:
        """A panel for each ADC and fronthaul. The markers stand at the two quantiles."""
        d, shares = self.designs, [share for share, _ in _QUANTILES.values()]
        figure, panels = style.new_grid(len(d.adc_bits), len(d.fronthaul_bits))
        styles = dict(zip(reversed(d.names), cycle(style.LINE_STYLES)))
        most = max(max(own.max() for own in users.values()), 0.01)
        for axes, (fronthaul, adc) in zip(
            panels, product(d.fronthaul_bits, d.adc_bits), strict=True
        ):
            for name in d.names:
                own = users[Design(name, adc, fronthaul)].ravel()
                axes.ecdf(own, **style.line_options(d.look(name), styles[name], marker=""))
                axes.plot(np.quantile(own, shares), shares, **style.line_options(d.look(name), ""))
            axes.set(
                title=f"{adc}-bit ADC" * (fronthaul == d.fronthaul_bits[0]),
                xlabel=f"Spectral efficiency\n({_UNIT})",
                ylabel=f"{fronthaul:g}-bit fronthaul\nCDF",
                xlim=(0, 1.03 * most),
                yticks=[*sorted(shares), 1],
            )
            axes.label_outer()
        style.add_legend(figure, [style.legend_entry(d.look(n), styles[n]) for n in d.names])
        return figure

    def _by_bits(self, rows: dict[Design, Row]) -> Figure:
        d = self.designs
        figure, panels = style.new_grid(len(d.fronthaul_bits), len(_QUANTILES))
        for axes, (column, fronthaul) in zip(
            panels, product(_QUANTILES, d.fronthaul_bits), strict=True
        ):
            for name in d.names:
                own = [rows[Design(name, adc, fronthaul)] for adc in d.adc_bits]
                y = ([row[column + end] for row in own] for end in ("", "_low", "_high"))
                style.draw_curve(axes, d.adc_bits, *y, look=d.look(name))
            axes.set(
                title=f"{fronthaul:g}-bit fronthaul" * (column == "median"),
                xlabel="ADC bits",
                ylabel=f"{_QUANTILES[column][1]} spectral\nefficiency ({_UNIT})",
                xticks=d.adc_bits,
            )
            axes.label_outer()
        style.add_legend(figure, [style.legend_entry(d.look(name)) for name in d.names])
        return figure
