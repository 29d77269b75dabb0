"""The figure of `estimate.plot` and of `unfolded-admm estimate --plot`."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_admm.phy import ofdm, readouts
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot, SlotEstimate
from unfolded_admm.plotting import style
from unfolded_admm.storage.atomic import atomic_path

_MOST_USERS, _MOST_POINTS = 8, 5000
_FLOOR_DB = -20.0  # where the axis of the interference starts


@torch.no_grad()
def of_estimate(estimate: Estimate, given: Observation | Slot | None) -> Figure:
    if estimate.symbols is None:
        raise ValueError("The benchmark gives no symbols to plot. Choose another estimator.")
    if isinstance(estimate, SlotEstimate):
        estimate = estimate[(0,) * estimate.frequency_offset.ndim]
    shown = {"symbols": estimate.symbols}
    if isinstance(estimate, SlotEstimate) and isinstance(given, Slot):
        frame = given[(0,) * len(given.batch_shape)].frame
        used = (frame.allocation | (frame.pilots != 0)).any(0)
        shown |= {
            "response": estimate.response * used[:, None],
            "change": readouts.channel_change(estimate, frame),
            "interference": readouts.interference_to_noise(estimate),
            "used": used.any(-1),
        }
    elif isinstance(given, Observation):
        o = given[(0,) * len(given.batch_shape)]
        shown["response"] = (
            o.response if o.taps is None else ofdm.frequency_response(o.taps, o.dft_size)
        )
    return figure_of(**{k: v.numpy(force=True) for k, v in shown.items() if v is not None})


def draw(path: Path, **shown: np.ndarray) -> None:
    with atomic_path(path) as temporary:
        style.write_figure(figure_of(**shown), temporary, path.suffix[1:].lower())


def figure_of(
    symbols: np.ndarray,
    response: np.ndarray | None = None,
    change: np.ndarray | None = None,
    interference: np.ndarray | None = None,
    used: np.ndarray | None = None,
) -> Figure:
    """A column for each user, and a row for each thing that is given. Bins have DC first.

    Args:
        symbols: [..., K], zero without data.
        response: [M, N, K].
        change: [S, K], the channels' change since the first symbol, as a share of their power.
        interference: [M], its power over the noise's.
        used: bool [M], the bins that the slot uses.
    """
    shown = min(symbols.shape[-1], _MOST_USERS)
    rows = sum(row is not None for row in (symbols, response, change, interference))
    figure, panels = style.new_figure(columns=shown, rows=rows, height=2.6, share_y=False)
    for user in range(shown):
        column = panels[user::shown]
        _draw_symbols(column[0], user, symbols[..., user])
        if response is not None:
            _draw_channel(column[1], user, response[..., user])
        if change is not None:
            _draw_change(column[2], user, change[:, user], change[:, :shown].max())
    if interference is not None:
        grid = panels[0].get_gridspec()
        assert grid is not None
        wide, *others = panels[-shown:]
        for axes in others:
            axes.remove()
        wide.set_subplotspec(grid[-1, :])
        _draw_interference(wide, interference, used)
    if response is not None and (antennas := response.shape[1]) <= 10:  # or colours repeat
        style.add_legend(figure, list(panels[shown].lines), min(antennas, 2 * shown))
    return figure


def _draw_symbols(axes: Axes, user: int, symbols: np.ndarray) -> None:
    x = symbols[symbols != 0]
    x = x[:: len(x) // _MOST_POINTS + 1]
    edge = 1.2 * abs(np.r_[x.real, x.imag, 1]).max()
    axes.plot(x.real, x.imag, ".", color=style.look("unfolded").colour, markersize=2)
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect=1)
    axes.set(title=f"User {user}: soft symbols", xlabel="In-phase", ylabel="Quadrature")


def _draw_channel(axes: Axes, user: int, response: np.ndarray) -> None:
    gain = np.fft.fftshift(abs(response), 0)
    gain_db = 20 * np.log10(np.where(gain > 0, gain, np.nan))
    for antenna, curve in enumerate(gain_db.T):
        axes.plot(_subcarriers(len(gain)), curve, linewidth=0.9, label=f"Antenna {antenna}")
    axes.set(title=f"User {user}: channel", xlabel="Subcarrier", ylabel="Gain, dB")


def _draw_change(axes: Axes, user: int, change: np.ndarray, largest: float) -> None:
    """All users' panels get the same scale, which reaches to `largest`."""
    axes.plot(100 * change, ".-", color="0.2", linewidth=0.9, markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    top = max(105 * largest, 1)
    axes.set(title=f"User {user}: change since symbol 0", ylim=(-0.03 * top, top))
    axes.set(xlabel="OFDM symbol", ylabel="Share of the channel's power, %")


def _draw_interference(axes: Axes, ratio: np.ndarray, used: np.ndarray | None) -> None:
    bins = _subcarriers(len(ratio))
    ratio_db = 10 * np.log10(np.fft.fftshift(ratio).clip(10 ** (_FLOOR_DB / 10)))
    bottom, top = _FLOOR_DB - 1, max(ratio_db.max() + 3, 10)
    if used is not None:
        axes.fill_between(bins, bottom, top, np.fft.fftshift(used), step="mid", color="0.92")
    axes.plot(bins, ratio_db, color="0.2", linewidth=0.9, drawstyle="steps-mid")
    axes.set(title="Interference; the slot's bins are shaded", ylim=(bottom, top))
    axes.set(xlabel="Subcarrier", ylabel="Power over the noise, dB")


def _subcarriers(count: int) -> np.ndarray:
    return np.arange(count) - count // 2
