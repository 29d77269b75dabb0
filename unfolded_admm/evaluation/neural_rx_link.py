"""The two-user uplink for which NVIDIA publishes its neural receiver's block errors.

The parameters are those of Wiesmayr, Cammerer, Aït Aoudia, Hoydis, Zakrzewski and Keller, "Design
of a Standard-Compliant Real-Time Neural Receiver for 5G NR", and of NVlabs/neural_rx.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.nr.peers import WienerEstimator
from unfolded_admm.simulation.sionna_umi import seeded, sionna_phy
from unfolded_admm.simulation.streams import Stream

CARRIER_HZ, SPACING_KHZ, ANTENNAS, MCS = 2.14e9, 30, 4, 14
_USUAL_SPREAD_S = 250e-9  # near the least estimation error on validation slots


class Sender(NamedTuple):
    port: int
    model: str  # a tapped delay line of TS 38.104
    spread_s: float
    doppler_hz: float  # the largest; each slot draws its own uniformly below it


SENDERS = Sender(0, "B100", 100e-9, 400.0), Sender(2, "C300", 300e-9, 100.0)


class Drawn(NamedTuple):
    blocks: Tensor  # [1, users, size]
    h: Tensor  # [1, 1, N, users, 1, S, M], behind the precoder
    clean: Tensor  # [1, 1, N, S, M], with DC in the middle
    noise: Tensor  # like `clean`, of power 1


class Link:
    """Each user sends one layer from two antennas. No channel is normalised."""

    def __init__(self, prbs: int) -> None:
        phy = sionna_phy()
        configs = [phy.nr.PUSCHConfig() for _ in SENDERS]
        for config, sender in zip(configs, SENDERS, strict=True):
            config.carrier.subcarrier_spacing, config.carrier.n_size_grid = SPACING_KHZ, prbs
            config.num_antenna_ports, config.precoding, config.tpmi = 2, "codebook", 2
            config.dmrs.dmrs_port_set, config.dmrs.additional_position = [sender.port], 1
            config.dmrs.n_id, config.dmrs.n_scid = [1, 1], 1
            config.tb.mcs_index, config.tb.n_id = MCS, 1
        self.transmitter = phy.nr.PUSCHTransmitter(configs)
        self.grid, self._tb = self.transmitter.resource_grid, configs[0].tb
        self._precoder = torch.from_numpy(configs[0].precoding_matrix).to(torch.complex64)
        per_hz = phy.SPEED_OF_LIGHT / CARRIER_HZ
        self._models = [
            phy.channel.tr38901.TDL(
                s.model, s.spread_s, CARRIER_HZ, min_speed=0.0, max_speed=s.doppler_hz * per_hz,
                num_rx_ant=ANTENNAS, num_tx_ant=2,
            )
            for s in SENDERS
        ]  # fmt: skip

    def noise_power(self, ebno_db: float) -> Tensor:
        """By Sionna's rule, which charges the DMRS and the prefix to the data bits."""
        order, rate = int(self._tb.num_bits_per_symbol), float(self._tb.target_coderate)
        return sionna_phy().utils.ebnodb2no(ebno_db, order, rate, self.grid)

    def draw(self, stream: Stream) -> Drawn:
        channel = sionna_phy().channel
        with seeded(stream):
            x, blocks = self.transmitter(1)
            h = torch.cat([channel.GenerateOFDMChannel(m, self.grid)(1) for m in self._models], 3)
        clean = channel.ApplyOFDMChannel()(x, h)
        precoded = torch.einsum("brnkpsm,pl->brnklsm", h, self._precoder)
        return Drawn(blocks, precoded, clean, stream.complex_normal(*clean.shape))

    def wiener_estimator(self, told_profile: bool) -> WienerEstimator:
        """It is told each user's true power delay profile and range of Doppler shifts, or else
        takes an exponential profile over the prefix, and the larger range."""
        grid, shares = self.grid, (torch.arange(64) + 0.5)[:, None, None] / 64
        symbols, bins = torch.arange(grid.num_ofdm_symbols), torch.arange(grid.fft_size).double()
        lags_s = (symbols[:, None] - symbols) * grid.ofdm_symbol_duration
        in_time, in_frequency = [], []
        for sender, model in zip(SENDERS, self._models, strict=True):
            doppler_hz, delays_s, powers = sender.doppler_hz, model.delays, model.mean_powers
            if not told_profile:
                doppler_hz = max(one.doppler_hz for one in SENDERS)
                delays_s = torch.arange(0, grid.cyclic_prefix_length, 0.5) / grid.bandwidth
                powers = (-delays_s / _USUAL_SPREAD_S).exp()
            in_time.append(
                torch.special.bessel_j0(2 * torch.pi * shares * doppler_hz * lags_s).mean(0)
            )
            waves = torch.exp(-2j * torch.pi * 1e3 * SPACING_KHZ * bins[:, None] * delays_s)
            in_frequency.append(waves * (powers / powers.sum()) @ waves.mH)
        return WienerEstimator(grid, torch.stack(in_time), torch.stack(in_frequency))
