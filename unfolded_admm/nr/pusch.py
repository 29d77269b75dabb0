"""A stand-in for Sionna's `PUSCHReceiver` behind coarse ADCs."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from sionna.phy import nr
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.nr.ldpc import Extrinsic
from unfolded_admm.phy import checks
from unfolded_admm.phy.frame import in_frequency_order
from unfolded_admm.phy.observation import Values
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.loading import load


class _Users:
    """Those of one `PUSCHTransmitter`. Each of their layers is a user of the slot."""

    def __init__(self, transmitter: Any, iterations: int, final_iterations: int) -> None:
        self.grid = grid = transmitter.resource_grid
        configs = transmitter._pusch_configs  # Sionna's own receiver reads these two as well
        self._encoder = transmitter._tb_encoder
        if configs[0].transform_precoding:
            raise ValueError("transform_precoding is on. This receiver takes CP-OFDM alone.")
        self.bits = int(configs[0].tb.num_bits_per_symbol)
        self.streams = grid.num_tx * grid.num_streams_per_tx

        def ours(values: Tensor) -> Tensor:
            """[transmitter, layer, S, M] with DC in the middle, as [S, M, K] with DC first."""
            return torch.fft.ifftshift(values.flatten(0, 1), -1).permute(1, 2, 0)

        mask, sequences = grid.pilot_pattern.mask.bool(), grid.pilot_pattern.pilots
        self.pilots = ours(sequences.new_zeros(mask.shape).masked_scatter(mask, sequences))
        self.data = ours(~mask)
        self._places = in_frequency_order(self.data[..., 0])
        self._extrinsic = Extrinsic(self._encoder.ldpc_encoder, iterations)
        self._decoder = nr.TBDecoder(self._encoder, num_bp_iter=final_iterations)
        silence = torch.zeros(1, grid.num_tx, self._encoder.n)
        self._signs = 1 - 2 * self._encoder.scrambler(silence)

    def decode(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        return self._decoder(self._words(llr))

    def extrinsic(self, llr: Tensor) -> Tensor:
        """Undo the scrambling and the interleaving, decode each code block, and redo both."""
        e, words = self._encoder, self._words(llr)
        order, signs = e.output_perm_inv, self._signs.to(llr)
        blocks = pad(words * signs, (0, len(order) - e.n))[..., order]
        added = self._extrinsic(blocks.unflatten(-1, (e.num_cbs, -1))).flatten(-2)
        words = added[..., order.argsort()[: e.n]] * signs
        by_layer = words.unflatten(-1, (len(self._places), -1, self.bits)).transpose(1, 2)
        grid = torch.zeros_like(llr).flatten(1, 2)
        grid[:, self._places, :, : self.bits] = by_layer.flatten(2, 3)
        return grid.view(llr.shape)

    def _words(self, llr: Tensor) -> Tensor:
        """[B, S, M, K, bits] to [B, transmitters, n]. A word's symbols take turns at the layers."""
        on_data = llr.flatten(1, 2)[:, self._places, :, : self.bits]
        return on_data.unflatten(2, (self.grid.num_tx, -1)).transpose(1, 2).flatten(2)


class PUSCHReceiver(nn.Module):
    """From the ADC output of one receiver to each transmitter's transport block and its CRC.

    Args:
        transmitters: a `PUSCHTransmitter`, the `PUSCHConfig`s of one, or a list of transmitters
            whose users differ in their code or constellation.
        l_min: the first tap of Sionna's time channel.
        l_max: its last; by default at the end of the prefix.
        estimator: what `load` takes, or an estimator.
        every: the decoder runs after every so many layers. None leaves it out of the loop.
        iterations: of belief propagation, in the loop.
        final_iterations: the same after it.
        return_tb_crc_status: as Sionna's.
    """

    def __init__(
        self,
        transmitters: Any,
        l_min: int = 0,
        l_max: int | None = None,
        estimator: str | os.PathLike[str] | nn.Module = "unfolded",
        every: int | None = 4,
        iterations: int = 8,
        final_iterations: int = 20,
        return_tb_crc_status: bool = True,
    ) -> None:
        super().__init__()
        given = list(transmitters) if isinstance(transmitters, Sequence) else [transmitters]
        self._several = isinstance(transmitters, Sequence)
        if given and all(isinstance(one, nr.PUSCHConfig) for one in given):
            given, self._several = [nr.PUSCHTransmitter(given)], False
        if not given or not all(isinstance(one, nr.PUSCHTransmitter) for one in given):
            raise ValueError(
                f"transmitters is {transmitters!r:.60}. Pass a PUSCHTransmitter, a list of them, "
                "or a list of PUSCHConfigs."
            )
        checks.check_count("final_iterations", final_iterations)
        if every is not None:
            checks.check_count("every", every)
        self._users = [_Users(one, iterations, final_iterations) for one in given]
        grids = {
            (u.grid.num_ofdm_symbols, u.grid.fft_size, int(u.grid.cyclic_prefix_length))
            for u in self._users
        }
        if len(grids) > 1:
            raise ValueError(
                f"transmitters differ in their symbols, subcarriers or prefix: {sorted(grids)}. "
                "Give them the same carrier, bandwidth part and symbol allocation."
            )
        self._symbols, self._bins, self._prefix = grids.pop()
        checks.check_count("-l_min", -l_min if isinstance(l_min, int) else l_min, least=0)
        l_max = l_min + self._prefix if l_max is None else l_max
        checks.check_count("l_max", l_max, l_min)
        self._delays = 0, l_max - l_min
        self.estimator = estimator if isinstance(estimator, nn.Module) else load(estimator)
        self.every, self.return_tb_crc_status = every, return_tb_crc_status

    def slot(
        self, y: Tensor, no: Values | None = None, *, adc_levels: Values, **known: Any
    ) -> Slot:
        """The `Slot` of y [B, 1, N, time]. `known` are further arguments of `Slot`.

        `no`, like Sionna's, is a number, [B], [B, 1] or [B, 1, N]; None has it learned.
        """
        y, length = checks.numeric("y", y), self._symbols * (self._prefix + self._bins)
        if y.ndim != 4 or y.shape[1] != 1 or y.shape[-1] < length:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but needs [batch, 1 receiver, antennas, {length} "
                "or more samples]. Pass the time signal, from output_domain='time'."
            )
        if no is not None:
            no = checks.numeric("no", no)
            no = no.reshape(len(no), -1) if no.ndim else no
        symbols = y[:, 0, :, :length].unflatten(-1, (self._symbols, -1))
        names = [f"{2**u.bits}qam" for u in self._users for _ in range(u.streams)]
        return Slot(
            samples=symbols[..., self._prefix :].permute(0, 2, 3, 1),
            pilots=torch.cat([u.pilots for u in self._users], -1),
            data=torch.cat([u.data for u in self._users], -1),
            adc_levels=adc_levels,
            constellation=names,
            prefix=self._prefix,
            noise_power=no,
            **{"delays": self._delays, **known},
        )

    def forward(
        self, y: Tensor, no: Values | None = None, *, adc_levels: Values, **known: Any
    ) -> Any:
        """The blocks [B, transmitters, size] and their CRC [B, transmitters]; lists for a list.

        `adc_levels` are the ADC's outputs per real dimension in the units of y: [Q], or [B, N, Q].
        """
        slot = self.slot(y, no, adc_levels=adc_levels, **known)
        loop = self.every is not None and isinstance(self.estimator, Unrolled)
        options = {"decoder": self._extrinsic, "every": self.every} if loop else {}
        llr = self.estimator(slot, **options).llr
        decoded = [users.decode(own) for users, own in self._split(llr)]
        blocks, crc = map(list, zip(*decoded, strict=True)) if self._several else decoded[0]
        return (blocks, crc) if self.return_tb_crc_status else blocks

    def _extrinsic(self, llr: Tensor) -> Tensor:
        return torch.cat([users.extrinsic(own) for users, own in self._split(llr)], -2)

    def _split(self, llr: Tensor) -> list[tuple[_Users, Tensor]]:
        return list(zip(self._users, llr.split([u.streams for u in self._users], -2), strict=True))
