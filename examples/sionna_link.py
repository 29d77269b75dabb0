"""Block errors of Sionna's 5G uplink behind coarse ADCs, with its own receiver and with ours.

    python examples/sionna_link.py [--adc-bits 2] [--slots 100] [--output-dir DIR]

The transmitters, the UMi channel and the code are Sionna's. No receiver is told the channel.
Sionna's receivers get Bussgang's gain and distortion, and the loop with the decoder is the same.
"""

import argparse
import csv
from collections import defaultdict
from datetime import datetime
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfolded_admm import load
from unfolded_admm.configuration import plain_errors
from unfolded_admm.evaluation.statistics import Ratio
from unfolded_admm.plotting import style
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.storage.atomic import atomic_path

try:
    from sionna.phy import channel, config, nr, ofdm

    from unfolded_admm.evaluation.neural_rx import crossing
    from unfolded_admm.nr import PUSCHReceiver
    from unfolded_admm.nr.peers import GainControlledADC, Peer
except ImportError:
    raise SystemExit(
        "error: This example needs Sionna: pip install 'sionna-no-rt>=2.2,<3'"
    ) from None

USERS, ARRAY, CARRIER_HZ = 4, (2, 2), 3.5e9  # a cross-polarised panel: 8 antennas
RESOURCE_BLOCKS, MCS = 12, 13  # 16-QAM at the rate 490 / 1024
BATCH, COVARIANCE_SLOTS = 10, 200
# The channel outlasts the prefix, and the ADC's error is not white. So Sionna's receivers are told
# these factors on the noise, or the least noise. On validation slots, no others did clearly better.
ESTIMATOR_FACTOR, DETECTOR_FACTORS = 1.5, {"bussgang": 1.0, "bussgang+decoder": 1.5}
LEAST_NOISE = 0.15

CURVES = {
    "bussgang": (style.look("lmmse")._replace(label="Sionna, one pass"), "--"),
    "bussgang+decoder": (style.look("lmmse+prior")._replace(label="Sionna, with the loop"), "-"),
    "unfolded": (style.look("unfolded")._replace(label="Ours, one pass"), "--"),
    "unfolded+decoder": (style.look("unfolded+decoder")._replace(label="Ours, with the loop"), "-"),
    "unquantised": (style.look("unquantised")._replace(label="Sionna, one pass, no ADC"), "--"),
}


class Uplink:
    """Users with power control who stand still, and one base station."""

    def __init__(self) -> None:
        self.configs = [nr.PUSCHConfig() for _ in range(USERS)]
        for port, user in enumerate(self.configs):
            user.carrier.subcarrier_spacing, user.carrier.n_size_grid = 30, RESOURCE_BLOCKS
            user.dmrs.additional_position, user.dmrs.dmrs_port_set = 1, [port]
            user.tb.mcs_index, user.n_rnti = MCS, port + 1
        self.transmitter = nr.PUSCHTransmitter(self.configs, output_domain="time")
        self.grid = grid = self.transmitter.resource_grid
        self.lags = channel.time_lag_discrete_time_channel(grid.bandwidth)
        user = channel.tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
        station = channel.tr38901.PanelArray(*ARRAY, "dual", "cross", "38.901", CARRIER_HZ)
        self.umi = channel.tr38901.UMi(CARRIER_HZ, "low", user, station, "uplink", False, False)

    def taps(self, count: int) -> Tensor:
        """[B, 1, N, K, 1, 1, lags]."""
        self.umi.reset_topology()
        self.umi.set_topology(*channel.gen_single_sector_topology(count, USERS, "umi"))
        paths = self.umi(1, self.grid.bandwidth)
        return channel.cir_to_time_channel(self.grid.bandwidth, *paths, *self.lags, normalize=True)

    def send(self, count: int) -> tuple[Tensor, Tensor]:
        """The transport blocks, and the time signal [B, 1, N, time] without noise."""
        taps, (x, blocks) = self.taps(count), self.transmitter(count)
        length, lags = x.shape[-1], taps.shape[-1]
        taps = taps.expand(*taps.shape[:-2], length + lags - 1, lags)
        return blocks, channel.ApplyTimeChannel(length, lags)(x, taps)

    def sionnas_estimator(self, covariance_slots: int) -> nr.PUSCHLMMSEChannelEstimator:
        """For covariances that are measured on this channel."""
        grid, dmrs = self.grid, self.configs[0].dmrs
        taps = self.taps(covariance_slots).flatten(0, -2)
        bins = torch.arange(grid.fft_size) - grid.fft_size // 2
        lags = torch.arange(self.lags[0], self.lags[1] + 1)
        response = taps @ torch.exp(-2j * torch.pi * lags[:, None] * bins / grid.fft_size).to(taps)
        return nr.PUSCHLMMSEChannelEstimator(
            grid,
            dmrs.length,
            dmrs.additional_position,
            dmrs.num_cdm_groups_without_data,
            cov_mat_time=torch.ones(grid.num_ofdm_symbols, grid.num_ofdm_symbols).to(taps),
            cov_mat_freq=response.mT @ response.conj() / len(response),
        )


@torch.no_grad()
def measure(options: argparse.Namespace) -> dict[tuple[str, float], Ratio]:
    """Block error rates by receiver and SNR. All receivers see the same slots and noise."""
    uplink = Uplink()
    config.seed = int(Stream.of("train", options.seed).rng.integers(2**63))
    estimate, grid = uplink.sionnas_estimator(COVARIANCE_SLOTS), uplink.grid
    demodulate = ofdm.OFDMDemodulator(grid.fft_size, uplink.lags[0], grid.cyclic_prefix_length)
    one_pass = Peer(uplink.transmitter, options.detector)
    peers = {"bussgang": one_pass, "bussgang+decoder": Peer(uplink.transmitter, "mmse_pic", 4)}

    def front_end(y: Tensor, no: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The resource grid, the channel estimate and its error variance."""
        y = demodulate(y)
        return y, *estimate(y, no.clamp_min(LEAST_NOISE))

    estimator = load(options.estimator, compiled=True)
    ours = {
        name: PUSCHReceiver(uplink.transmitter, *uplink.lags, estimator, every)
        for name, every in (("unfolded", None), ("unfolded+decoder", 4))
    }
    ours = {name: receiver for name, receiver in ours.items() if name in options.receivers}

    config.seed = int(Stream.of(options.split, options.seed).rng.integers(2**63))
    rates: dict[tuple[str, float], Ratio] = defaultdict(Ratio)
    for done in tqdm(range(0, options.slots, BATCH), unit="batch", disable=None):
        blocks, clean = uplink.send(min(BATCH, options.slots - done))
        noise = channel.AWGN()(torch.zeros_like(clean), 1.0)
        for snr_db in options.snr_db:
            no = 10 ** (-snr_db / 10)
            noisy = clean + no**0.5 * noise
            adc = GainControlledADC(noisy, options.adc_bits)
            decoded = {
                name: own(adc.output, no, adc_levels=adc.levels)[0] for name, own in ours.items()
            }
            if chosen := peers.keys() & options.receivers:
                total = no + adc.distortion
                seen = front_end(adc.linearised, ESTIMATOR_FACTOR * total)
                for name in chosen:
                    told = (DETECTOR_FACTORS[name] * total).clamp_min(LEAST_NOISE)
                    decoded[name] = peers[name](*seen, told)
            if "unquantised" in options.receivers:
                told = torch.tensor(max(no, LEAST_NOISE))
                decoded["unquantised"] = one_pass(*front_end(noisy, told), told)
            for name, found in decoded.items():
                rates[name, snr_db].add((found != blocks).any(-1).sum(1).cpu(), USERS)
    return rates


def report(rates: dict[tuple[str, float], Ratio], options: argparse.Namespace) -> None:
    figure, (axes,) = style.new_figure()
    rows: list[tuple] = [("receiver", "snr_db", "bler", "ci_low", "ci_high", "blocks")]
    print(f"{'SNR (dB)':17}", *(f"{snr_db:7g}" for snr_db in options.snr_db), " 10% at")
    curves = {name: curve for name, curve in CURVES.items() if name in options.receivers}
    for name, (look, line) in curves.items():
        points = [rates[name, snr_db].interval() for snr_db in options.snr_db]
        at = crossing(options.snr_db, [point.value for point in points])
        print(f"{name:17}", *(f"{point.value:7.4f}" for point in points), f"{at:7.1f}")
        for snr_db, (rate, low, high) in zip(options.snr_db, points, strict=True):
            rows.append((name, snr_db, rate, low, np.minimum(high, 1), USERS * options.slots))
        # A point without errors has no place on a logarithmic axis.
        drawn = np.where(np.array(points) > 0, np.minimum(points, 1), np.nan)
        style.draw_curve(axes, options.snr_db, *drawn.T, look=look, style=line)
    axes.set_ylim(0.5 / (USERS * options.slots), 1.2)
    axes.set(yscale="log", xlabel="SNR per user and antenna (dB)", ylabel="Block error rate")
    axes.set_title(f"PUSCH on UMi, {options.adc_bits}-bit ADCs")
    style.add_legend(figure, [style.legend_entry(*curve) for curve in curves.values()], columns=1)
    table = options.output_dir / "bler.csv"
    with atomic_path(table) as temporary, temporary.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    print("Wrote", table, *style.save_figure(figure, options.output_dir / "sionna_link"))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--estimator", default="unfolded", help="a name that load takes, or a model file")
    add("--detector", default="ep", choices=("ep", "kbest", "lmmse", "mmse_pic"), help="Sionna's")
    add("--receivers", nargs="+", default=list(CURVES), choices=CURVES)
    add("--adc-bits", type=int, default=2, choices=range(1, 9))
    add("--snr-db", type=float, nargs="+", default=[2, 4, 6, 8, 11, 14, 20])
    add("--slots", type=int, default=100, help="at each SNR; a slot has one block a user")
    add("--seed", type=int, default=0)
    add("--split", default="test", choices=("validation", "test"), help="tune on validation")
    add("--output-dir", type=Path, default=f"outputs/sionna_link/{datetime.now():%Y%m%d-%H%M%S}")
    options = parser.parse_args(argv)
    options.snr_db = sorted(set(options.snr_db))
    with plain_errors():
        if options.slots < 1:
            raise ValueError(f"--slots is {options.slots}. Use 1 or more.")
        if not all(abs(snr_db) <= 100 for snr_db in options.snr_db):
            raise ValueError(f"--snr-db is {options.snr_db}. Use values from -100 to 100.")
        if options.adc_bits != 2:
            print("Sionna's receivers are tuned for 2-bit ADCs, and may do better than shown.")
        options.output_dir.mkdir(parents=True, exist_ok=True)
        if any(options.output_dir.iterdir()):
            raise ValueError(f"{options.output_dir} is not empty. Choose another --output-dir.")
        report(measure(options), options)


if __name__ == "__main__":
    main()
