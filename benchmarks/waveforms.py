"""Block errors of one PUSCH in the standard's waveform and in Sionna's simplified one.

Both carry the same blocks over the same channels behind 2-bit ADCs, at one SNR on a subcarrier.
"""

import argparse
import warnings

import numpy as np
import torch
from sionna.phy import config, nr

import unfolded_admm as ua
from unfolded_admm.captures.levels import simulate_adc
from unfolded_admm.evaluation.neural_rx import crossing
from unfolded_admm.nr import PUSCHReceiver
from unfolded_admm.simulation import Stream

USERS, ANTENNAS, PRBS, SIZE, CARRIER_HZ = 2, 4, 16, 256, 3.48942e9
PATHS, LAST_DELAY = 6, 0.04  # in DFT lengths; the prefix is 0.07
EARLY = 2  # samples


def heard(grid, prefixes, size, rotations, no, rng):
    """From spectra [B, N, S, subcarriers] to the ADCs' output and levels."""
    count = grid.shape[-1]
    bins = np.arange(count) - count // 2
    spectra = np.zeros((*grid.shape[:-1], size), complex)
    spectra[..., bins] = grid * np.exp(-2j * np.pi * EARLY * bins / size) * rotations[:, None]
    waves = np.moveaxis(np.fft.ifft(spectra, norm="ortho"), 2, 0)
    y = np.concatenate([w[..., np.r_[-p:size]] for w, p in zip(waves, prefixes, strict=True)], -1)
    y = y + no**0.5 * rng.normal(size=(*y.shape, 2)) @ [1, 1j] / 2**0.5
    y, levels = simulate_adc(y[:, :, None].astype(np.complex64), 2)
    return y.swapaxes(1, 2), levels


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=300)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[2, 3, 4])
    arguments, rng = parser.parse_args(), Stream.of("test", 0).rng
    warnings.simplefilter("ignore")
    config.seed = int(rng.integers(2**63))
    users = [nr.PUSCHConfig(n_rnti=k + 1) for k in range(USERS)]
    for k, user in enumerate(users):
        user.carrier.subcarrier_spacing, user.carrier.n_size_grid = 30, PRBS
        user.dmrs.additional_position, user.dmrs.dmrs_port_set, user.tb.mcs_index = 1, [2 * k], 13
    transmitter = nr.PUSCHTransmitter(users)
    x, sent = transmitter(arguments.slots)
    delays = rng.uniform(0, LAST_DELAY, (arguments.slots, USERS, PATHS, 1))
    gains = rng.normal(size=(arguments.slots, ANTENNAS, USERS, PATHS, 2)) @ [1, 1j]
    waves = np.exp(-2j * np.pi * delays * (np.arange(12 * PRBS) - 6 * PRBS))
    grid = np.einsum("bnkp,bkpm,bksm->bnsm", gains / (2 * PATHS) ** 0.5, waves, x[:, :, 0].numpy())

    prefixes = np.array([22] + [18] * 13)
    turns = (np.cumsum(prefixes + SIZE) - SIZE) * CARRIER_HZ / (30e3 * SIZE)
    simple = [int(transmitter.resource_grid.cyclic_prefix_length)] * 14, 12 * PRBS, np.ones(14)
    standard = prefixes, SIZE, np.exp(-2j * np.pi * turns)
    model = ua.load("unfolded", compiled=True)
    for name, waveform, told in (
        ("simplified", simple, {}),
        ("standard", standard, {"dft_size": SIZE, "carrier_hz": CARRIER_HZ}),
    ):
        receiver, rates = PUSCHReceiver(transmitter, -EARLY, estimator=model, **told), []
        for snr_db in arguments.snr_db:
            y, levels = heard(grid, *waveform, 10 ** (-snr_db / 10), rng)
            rates.append((receiver(y, adc_levels=levels)[0] != sent).any(-1).float().mean().item())
        at = crossing(arguments.snr_db, rates)
        print(f"{name:10}", *(f"{rate:.3f}" for rate in rates), f" 10% at {at:.2f} dB", flush=True)


if __name__ == "__main__":
    main()
