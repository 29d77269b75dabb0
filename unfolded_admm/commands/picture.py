"""The figure of `unfolded-admm estimate --plot`: each user's symbols above its channel."""

from pathlib import Path

import numpy as np

from unfolded_admm.evaluation import style
from unfolded_admm.storage.atomic import atomic_path

_MOST_USERS, _MOST_POINTS = 8, 5000


def draw(path: Path, symbols: np.ndarray, response: np.ndarray) -> None:
    """`symbols` is [..., K], and zero without data. `response` is [M, N, K], with DC first."""
    bins, antennas, users = response.shape
    shown = min(users, _MOST_USERS)
    figure, panels = style.new_figure(columns=shown, rows=2, share_y=False)
    for user, (above, below) in enumerate(zip(panels[:shown], panels[shown:], strict=True)):
        x = symbols[..., user][symbols[..., user] != 0]
        x = x[:: len(x) // _MOST_POINTS + 1]
        edge = 1.2 * abs(np.r_[x.real, x.imag, 1]).max()
        above.plot(x.real, x.imag, ".", color=style.look("unfolded").colour, markersize=2)
        above.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect=1)
        above.set(title=f"User {user}: soft symbols", xlabel="In-phase", ylabel="Quadrature")

        gain = np.fft.fftshift(abs(response[..., user]), 0)
        gain_db = 20 * np.log10(np.where(gain > 0, gain, np.nan))
        lines = below.plot(np.arange(bins) - bins // 2, gain_db, linewidth=0.9)
        below.set(title=f"User {user}: channel", xlabel="Subcarrier", ylabel="Gain, dB")
    if antennas <= 10:  # the colours repeat from there on
        for antenna, line in enumerate(lines):
            line.set_label(f"Antenna {antenna}")
        style.add_legend(figure, lines, min(antennas, 2 * shown))
    with atomic_path(path) as temporary:
        style.write_figure(figure, temporary, path.suffix[1:].lower())
