"""Receive a real 8 x 2 uplink burst through 1-bit ADCs: python examples/over_the_air.py PATH

PATH is rx_mimo_data_08_02.mat, recorded by Rice University's RENEW project on Iris radios. It lies
in MATLAB/old_data of github.com/renew-wireless/RENEWLab. Cite RENEW if you publish from it.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import io, signal

import unfolded_admm as ua
from unfolded_admm.phy.quantisers import lloyd_max
from unfolded_admm.plotting import style

# The frame. Each user in turn sends 802.11's two long training symbols behind a prefix of 32. Then
# both send 46 symbols on the 802.11a grid, with the same four pilots.
TRAINING = np.zeros(64)
TRAINING[np.r_[-26:0, 1:27]] = [
    1 if sign == "+" else -1 for sign in "++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++"
]
PILOTS, DATA = np.zeros((50, 64, 2)), np.zeros((50, 64), bool)
PILOTS[0:2, :, 0] = PILOTS[2:4, :, 1] = TRAINING
PILOTS[4:, [7, 21, 43, 57]] = np.array([1, 1, -1, 1])[:, None]
DATA[4:] = (TRAINING != 0) & (PILOTS[4, :, 0] == 0)
STARTS = np.r_[0, 64, 160, 224, 304 + 80 * np.arange(46)]  # of the DFT windows
EARLY = 4  # samples by which the windows lead the strongest path, to keep earlier ones inside


def find_burst(stream: np.ndarray) -> np.ndarray:
    """The windows [S, M, N] of a stream [samples, N], found by the training symbols."""
    wave = np.fft.ifft(TRAINING)[:, None]
    match = (abs(signal.correlate(stream, wave, "valid")) ** 2).sum(1)
    firsts = np.arange(EARLY, len(match) - STARTS[-1] + EARLY)
    first = firsts[match[firsts[:, None] + STARTS[:4]].sum(1).argmax()] - EARLY
    return stream[first + STARTS[:, None] + np.arange(64)]


def receive(stream: np.ndarray, adc_bits: int, estimator: str):
    """Simulate each antenna's gain control and ADC. The receiver sees only their output."""
    levels = lloyd_max(adc_bits).levels.numpy() / np.sqrt(2)
    parts = np.stack([stream.real, stream.imag], -1) / stream.std(0)[:, None]
    quantised = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, parts)] @ [1, 1j]
    slot = ua.Slot(
        samples=find_burst(quantised),
        pilots=PILOTS,
        data=DATA,
        adc_levels=levels,
        constellation="qpsk",
        prefix=16,
        starts=STARTS,
    )
    return ua.load(estimator)(slot), slot


def zero_forcing(estimate, slot) -> np.ndarray:
    """The data symbols [n, K] before any decision, from a receiver's evidence and channel."""
    report = ua.fronthaul.report(estimate, slot)
    g, r = report.response_by_symbol.numpy()[DATA], report.signal.numpy()[DATA]
    return (np.linalg.pinv(g) @ r[..., None])[..., 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("-o", type=Path, default=Path("outputs/over_the_air"), help="figure's stem")
    parser.add_argument("--force", action="store_true", help="replace an earlier figure")
    arguments = parser.parse_args()
    if not arguments.force and any(Path(f"{arguments.o}.{e}").exists() for e in ("png", "pdf")):
        parser.error(f"The figure {arguments.o} exists. Name another with -o, or pass --force.")
    try:
        stream = io.loadmat(str(arguments.path))["rx_vec_old_data"].T
    except (KeyError, OSError, ValueError, io.matlab.MatReadError) as error:
        parser.error(f"{arguments.path} is not RENEW's rx_mimo_data_08_02.mat: {error!r}")

    # The file does not say what was sent, so a linear receiver with fine ADCs is the reference.
    sent = receive(stream, 8, "lmmse")[0].llr.numpy()[DATA] > 0
    figure, panels = style.new_figure(columns=2)
    for axes, name in zip(panels, ["lmmse", "unfolded"], strict=True):
        estimate, slot = receive(stream, 1, name)
        wrong = (estimate.llr.numpy()[DATA] > 0) != sent
        title = f"{style.look(name).label}: {wrong.sum()} of {wrong.size} bits wrong"
        print(f"{title} ({wrong.mean():.2%}), offset {estimate.frequency_offset:.4f} subcarriers")
        symbols, bad = zero_forcing(estimate, slot), wrong.any(-1)
        axes.plot(symbols.real, symbols.imag, ".", color=style.look(name).colour, markersize=2)
        axes.plot(symbols[bad].real, symbols[bad].imag, "kx", markersize=3, markeredgewidth=0.6)
        axes.set(title=title, xlabel="In-phase", xlim=(-1.7, 1.7), ylim=(-1.7, 1.7), aspect=1)
    panels[0].set_ylabel("Quadrature")
    figure.suptitle(
        "Zero-forcing output for two users behind eight 1-bit ADCs; × marks an error",
        fontsize=9,
    )
    print("Wrote", *style.save_figure(figure, arguments.o))


if __name__ == "__main__":
    main()
