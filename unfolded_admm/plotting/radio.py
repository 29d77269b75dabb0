"""The figure of a learned radio."""

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_admm.phy.precision import own_precision
from unfolded_admm.plotting import style
from unfolded_admm.radios.findings import PEAK_DB, LearnedRadio

_MOST_NAMED = 16  # antennas in the legend


@own_precision()
def figure_of(found: LearnedRadio) -> Figure:
    figure, (gain, image, thresholds) = style.new_figure(3, height=2.6, share_y=False)
    input_db, errors = torch.linspace(-10, 9, 39), found.threshold_errors
    gains, numbers, looks = found.gain_db(input_db), range(errors.shape[-1]), []
    for n in range(len(errors)):
        colour = colormaps["viridis"](0.9 * n / max(len(errors) - 1, 1))
        looks.append(look := style.Look(f"Antenna {n}", colour, ""))  # type: ignore[arg-type]
        style.draw_curve(gain, input_db, gains[:, n], look=look)
        style.draw_curve(image, [n], [found.image_db[n]], look=look._replace(marker="o"))
        for rail, marker in zip(errors[n], "ox", strict=True):
            thresholds.plot(
                numbers, rail, **style.line_options(look._replace(marker=marker), "none")
            )
    gain.set(title="Compression", xlabel="Input power over its mean (dB)", ylabel="Gain (dB)")
    gain.set_ylim(min(gains.min().item(), -2) - 0.2, max(gains.max().item(), 0) + 0.2)
    gain.axvline(PEAK_DB, color="0.6", linewidth=0.8)
    thresholds.set_ylim(-(widest := 1.1 * max(errors.abs().max().item(), 0.5)), widest)
    if found.model.radio is None:
        figure.suptitle("This radio is no better than the data sheet, and was not kept", fontsize=9)
    image.set(title="IQ image", xlabel="Antenna", ylabel="Image over the signal (dB)")
    image.set_ylim(min(found.image_db.min().item() - 3, -45), -10)
    thresholds.set(title="ADC (o: I, x: Q)", xlabel="Threshold", ylabel="Error (steps)")
    for axes in image, thresholds:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(looks) <= _MOST_NAMED:
        style.add_legend(figure, [style.legend_entry(look) for look in looks], columns=8)
    return figure
