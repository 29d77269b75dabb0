"""Block error rate of a Sionna uplink with low-resolution ADCs, with and without the estimator.

    python examples/sionna_link.py [--adc-bits 2] [--slots 200] [--output-dir DIR]

The grid, the UMi channel, the detector and the 5G LDPC code are Sionna's. This package adds the
ADC (`Uplink.observe`) and one step between the ADC and the detector (`front_ends`).
"""

import argparse
import csv
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

import unfolded_admm as ua
from unfolded_admm.configuration import plain_errors
from unfolded_admm.evaluation import style
from unfolded_admm.evaluation.statistics import Ratio
from unfolded_admm.phy.quantisers import lloyd_max
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.storage.atomic import atomic_path

try:
    from sionna.phy import channel, config, fec, mapping, mimo, ofdm
except ImportError:
    raise SystemExit(
        "error: This example needs Sionna: pip install 'sionna-no-rt>=2.2,<3'"
    ) from None

USERS, ARRAY, CARRIER_HZ = 4, (2, 2), 3.5e9
FFT_SIZE, SUBCARRIERS, SYMBOLS, SPACING_HZ = 128, 72, 2, 30e3
BITS_PER_SYMBOL, CODE_RATE = 4, 1 / 2
BATCH, CALIBRATION_SLOTS = 40, 40

CURVES = {
    "bussgang": (style.look("lmmse")._replace(label="ADC, Bussgang-aware"), "-"),
    "signal": (style.look("unfolded")._replace(label="ADC, unfolded: signal", marker="s"), ":"),
    "evidence": (style.look("unfolded")._replace(label="ADC, unfolded: evidence"), "-"),
    "unquantised": (style.look("unquantised"), "--"),
}


class Slots(NamedTuple):
    bits: Tensor  # [B, K, 1, k], one code block a user
    response: Tensor  # complex [B, 1, N, K, 1, S, M], Sionna's layout with DC in the middle
    spectrum: Tensor  # complex [B, 1, N, S, M], without noise


class Uplink:
    """K single-antenna users with power control, and one base station that knows the channel."""

    def __init__(self, detector: str) -> None:
        guard = (FFT_SIZE - SUBCARRIERS) // 2
        self.grid = ofdm.ResourceGrid(
            SYMBOLS, FFT_SIZE, SPACING_HZ, num_tx=USERS, num_guard_carriers=(guard, guard)
        )
        self.used = torch.as_tensor(self.grid.effective_subcarrier_ind)
        length = int(self.grid.num_data_symbols) * BITS_PER_SYMBOL
        self.encoder = fec.ldpc.LDPC5GEncoder(int(length * CODE_RATE), length, BITS_PER_SYMBOL)
        self.decoder = fec.ldpc.LDPC5GDecoder(self.encoder)
        self.mapper = mapping.Mapper("qam", BITS_PER_SYMBOL)
        self.grid_mapper = ofdm.ResourceGridMapper(self.grid)
        streams = mimo.StreamManagement(np.ones((1, USERS), int), 1)
        self.detector = (
            ofdm.EPDetector("bit", self.grid, streams, BITS_PER_SYMBOL)
            if detector == "ep"
            else ofdm.LinearDetector(
                "lmmse", "bit", "app", self.grid, streams, "qam", BITS_PER_SYMBOL
            )
        )
        user = channel.tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
        station = channel.tr38901.PanelArray(
            ARRAY[0], ARRAY[1], "dual", "cross", "38.901", CARRIER_HZ
        )
        self.umi = channel.tr38901.UMi(CARRIER_HZ, "low", user, station, "uplink", False, False)
        self.fading = channel.GenerateOFDMChannel(self.umi, self.grid, normalize_channel=True)

    def send(self, count: int) -> Slots:
        self.umi.reset_topology()
        self.umi.set_topology(*channel.gen_single_sector_topology(count, USERS, "umi"))
        bits, response = (
            mapping.BinarySource()([count, USERS, 1, self.encoder.k]),
            self.fading(count),
        )
        sent = self.grid_mapper(self.mapper(self.encoder(bits)))
        return Slots(bits, response, channel.ApplyOFDMChannel()(sent, response))

    def observe(self, noisy: Tensor, slots: Slots, noise_power: float, bits: int) -> ua.Observation:
        """Put ADCs with gain control on the time signal, and change to this package's layout."""
        time = ofdm.OFDMModulator()(noisy)[:, 0].unflatten(-1, (SYMBOLS, FFT_SIZE))
        # The users stand still, so the first symbol's channel serves the slot.
        response = slots.response[:, 0, :, :, 0, :1].permute(0, 3, 4, 1, 2)
        power = response[:, :, self.used].abs().square().sum((2, 4)).mean(-1) / FFT_SIZE
        deviation = ((power + noise_power) / 2).sqrt()[..., None]
        adc = lloyd_max(bits)
        return ua.Observation(
            samples=adc(time.permute(0, 2, 3, 1) / deviation[..., None]) * deviation[..., None],
            response=torch.fft.ifftshift(response, dim=-3),  # DC first
            data_subcarriers=self.used - FFT_SIZE // 2,
            noise_power=noise_power,
            adc_levels=adc.levels.to(deviation) * deviation,
            constellation=f"{2**BITS_PER_SYMBOL}qam",
        )

    def on_data_subcarriers(self, spectrum: Tensor) -> Tensor:
        """Sionna's [B, 1, N, S, M] as [B, S, D, N]."""
        return spectrum[:, 0, ..., self.used].permute(0, 2, 3, 1)

    def block_errors(self, signal: Tensor, variance: Tensor, slots: Slots) -> Tensor:
        """Detect and decode a signal [B, S, D, N] with error variance [B, S]: failures [B]."""
        received = torch.zeros_like(slots.spectrum)
        received[:, 0, ..., self.used] = signal.permute(0, 3, 1, 2)
        # Sionna's detectors take a variance for each slot and antenna.
        noise = variance.mean(1)[:, None, None].expand(received.shape[:3])
        response = slots.response[..., self.used]
        llrs = self.detector(received, response, torch.zeros_like(response.real), noise)
        return (self.decoder(llrs) != slots.bits).any(-1).sum((1, 2))


def front_ends(
    uplink: Uplink, estimator: nn.Module, slots: Slots, snr_db: float, adc_bits: int
) -> dict[str, tuple[Tensor, Tensor]]:
    """What each receiver hands its detector: a signal [B, S, D, N] and its variance [B, S]."""
    noise_power = 10 ** (-snr_db / 10)
    noisy = channel.AWGN()(slots.spectrum, noise_power)
    observation = uplink.observe(noisy, slots, noise_power, adc_bits)
    estimate = estimator(observation)
    if estimate.evidence is None:
        raise ValueError(
            "This estimator gives no evidence. Choose unfolded, ep or a trained model."
        )
    thermal = torch.full(observation.batch_shape, noise_power, device=noisy.device)
    return {
        # The spectrum over the Bussgang gain, with the ADC's distortion counted as noise.
        "bussgang": ua.load("lmmse")(observation).evidence,
        "signal": (estimate.signal, estimate.evidence.variance),
        "evidence": estimate.evidence,
        "unquantised": (uplink.on_data_subcarriers(noisy), thermal),
    }


def calibration(signal: Tensor, variance: Tensor, clean: Tensor) -> tuple[Tensor, Tensor]:
    """A receiver's gain, and its true error power over the variance that it states."""
    gain = (signal * clean.conj()).real.sum() / clean.abs().square().sum()
    error = (signal / gain - clean).abs().square().mean((-2, -1))
    return gain, (error / variance).mean()


@torch.no_grad()
def measure(options: argparse.Namespace) -> dict[tuple[str, float], Ratio]:
    """Block error rates by receiver and SNR. All receivers see the same slots and noise."""
    uplink, estimator = Uplink(options.detector), ua.load(options.estimator).to(config.device)

    config.seed = int(Stream.of("validation", options.seed).rng.integers(2**63))
    slots, corrections = uplink.send(min(CALIBRATION_SLOTS, options.slots)), {}
    clean = uplink.on_data_subcarriers(slots.spectrum)
    for snr_db in options.snr_db:
        for name, output in front_ends(uplink, estimator, slots, snr_db, options.adc_bits).items():
            corrections[name, snr_db] = calibration(*output, clean)

    config.seed = int(Stream.of("test", options.seed).rng.integers(2**63))
    rates: dict[tuple[str, float], Ratio] = defaultdict(Ratio)
    for done in tqdm(range(0, options.slots, BATCH), unit="batch", disable=None):
        slots = uplink.send(min(BATCH, options.slots - done))
        for snr_db in options.snr_db:
            outputs = front_ends(uplink, estimator, slots, snr_db, options.adc_bits)
            for name, (signal, variance) in outputs.items():
                gain, excess = corrections[name, snr_db]
                errors = uplink.block_errors(signal / gain, variance * excess, slots)
                rates[name, snr_db].add(errors.cpu(), USERS)
    return rates


def report(rates: dict[tuple[str, float], Ratio], options: argparse.Namespace) -> None:
    figure, (axes,) = style.new_figure()
    rows: list[tuple] = [("receiver", "snr_db", "bler", "ci_low", "ci_high", "blocks")]
    print(f"{'SNR [dB]':12}", *(f"{snr_db:7g}" for snr_db in options.snr_db))
    for name, (look, line) in CURVES.items():
        points = [rates[name, snr_db].interval() for snr_db in options.snr_db]
        print(f"{name:12}", *(f"{point.value:7.4f}" for point in points))
        for snr_db, (rate, low, high) in zip(options.snr_db, points, strict=True):
            rows.append((name, snr_db, rate, low, np.minimum(high, 1), USERS * options.slots))
        # A point without errors has no place on a logarithmic axis.
        drawn = np.where(np.array(points) > 0, np.minimum(points, 1), np.nan)
        style.draw_curve(axes, options.snr_db, *drawn.T, look=look, style=line)
    axes.set_ylim(0.5 / (USERS * options.slots), 1.2)
    axes.set(yscale="log", xlabel="SNR per user and antenna [dB]", ylabel="Block error rate")
    axes.set_title(f"{options.adc_bits}-bit ADCs, {options.detector.upper()} detector")
    style.add_legend(figure, [style.legend_entry(*curve) for curve in CURVES.values()])
    table = options.output_dir / "bler.csv"
    with atomic_path(table) as temporary, temporary.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    print("Wrote", table, *style.save_figure(figure, options.output_dir / "sionna_link"))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--estimator", default="unfolded", help="a name that load takes, or a model file")
    add("--detector", default="ep", choices=("ep", "lmmse"), help="Sionna's MIMO detector")
    add("--adc-bits", type=int, default=2, choices=range(1, 9))
    add("--snr-db", type=float, nargs="+", default=[2, 5, 8, 11, 14, 20])
    add("--slots", type=int, default=200, help="at each SNR; a slot has one block a user")
    add("--seed", type=int, default=0)
    add("--output-dir", type=Path, default=f"outputs/sionna_link/{datetime.now():%Y%m%d-%H%M%S}")
    options = parser.parse_args(argv)
    options.snr_db = sorted(set(options.snr_db))
    with plain_errors():
        if options.slots < 1:
            raise ValueError(f"--slots is {options.slots}. Use 1 or more.")
        if not all(abs(snr_db) <= 100 for snr_db in options.snr_db):
            raise ValueError(f"--snr-db is {options.snr_db}. Use values from -100 to 100.")
        options.output_dir.mkdir(parents=True, exist_ok=True)
        if any(options.output_dir.iterdir()):
            raise ValueError(f"{options.output_dir} is not empty. Choose another --output-dir.")
        report(measure(options), options)


if __name__ == "__main__":
    main()
