"""The DMRS, the data's places and the transport blocks of one `PUSCHTransmitter`'s users."""

from typing import Any

import numpy as np
import torch
from sionna.phy import nr
from sionna.phy.nr.utils import decode_mcs_index, generate_prng_seq
from torch import Tensor
from torch.nn.functional import pad

from unfolded_admm.nr import low_papr
from unfolded_admm.nr.decoder import Decoder
from unfolded_admm.nr.ldpc import Extrinsic
from unfolded_admm.nr.waveform import Waveform
from unfolded_admm.phy.frame import in_frequency_order


class Users:
    """Each of their layers is a user of the slot.

    `hopping` is None for CP-OFDM. With transform precoding it is one of `low_papr.HOPPING`.
    """

    def __init__(
        self,
        transmitter: Any,
        waveform: Waveform,
        hopping: str | None,
        iterations: int,
        final_iterations: int,
    ) -> None:
        # Sionna's own receiver reads these two private attributes as well.
        self.configs = transmitter._pusch_configs
        if hopping is not None:
            transmitter = nr.PUSCHTransmitter(list(map(_for_transform_precoding, self.configs)))
        self._encoder = transmitter._tb_encoder
        self._waveform, self._hopping = waveform, hopping
        self.bits = int(transmitter._pusch_configs[0].tb.num_bits_per_symbol)
        self.streams = len(self.configs) * self.configs[0].num_layers
        self.dft_spread = hopping is not None

        pattern = transmitter.resource_grid.pilot_pattern
        mask, sequences = pattern.mask.bool(), pattern.pilots
        self._dmrs = sequences.new_zeros(mask.shape).masked_scatter(mask, sequences)
        self.data = self._placed(~mask)
        self._extrinsic = Extrinsic(self._encoder.ldpc_encoder, iterations)
        self._decoder = nr.TBDecoder(self._encoder, num_bp_iter=1)
        self._decoder._decoder = Decoder(self._encoder.ldpc_encoder, num_iter=final_iterations)
        silence = torch.zeros(1, len(self.configs), self._encoder.n)
        self._signs = 1 - 2 * self._encoder.scrambler(silence)

    def pilots(self, slot_number: int) -> Tensor:
        """[S, M, K]. Sionna's DMRS gives the places, the cover codes and the power."""
        if not self._waveform.standard:
            return self._placed(self._dmrs)
        dmrs = self._dmrs.clone()
        for layers, config in zip(dmrs, self.configs, strict=True):
            for symbol in config.dmrs_symbol_indices:
                own = layers[:, symbol - config.symbol_allocation[0]]
                count = int(own[0].count_nonzero())
                wanted = self._sequence(config, slot_number, symbol, count)
                ratio = torch.from_numpy(wanted / _pseudo_random(config.c_init(symbol), count))
                own[own != 0] *= ratio.repeat(len(own)).to(own)
        return self._placed(dmrs)

    def decode(self, llr: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """`rows` are the symbols of the waveform that the LLRs [B, S, M, K, bits] cover."""
        words = self._words(llr, in_frequency_order(self.data[rows, :, 0]))
        blocks, crc = self._decoder(words)
        return blocks, crc & (words != 0).any(-1)  # silence decodes to zeros, whose CRC passes

    def extrinsic(self, llr: Tensor, rows: slice) -> Tensor:
        """Undo the scrambling and the interleaving, decode each code block, and redo both."""
        places = in_frequency_order(self.data[rows, :, 0])
        e, words = self._encoder, self._words(llr, places)
        order, signs = e.output_perm_inv, self._signs.to(llr)
        blocks = pad(words * signs, (0, len(order) - e.n))[..., order]
        added = self._extrinsic(blocks.unflatten(-1, (e.num_cbs, -1))).flatten(-2)
        words = added[..., order.argsort()[: e.n]] * signs
        by_layer = words.unflatten(-1, (len(places), -1, self.bits)).transpose(1, 2)
        grid = torch.zeros_like(llr).flatten(1, 2)
        grid[:, places, :, : self.bits] = by_layer.flatten(2, 3)
        return grid.view(llr.shape)

    def _words(self, llr: Tensor, places: Tensor) -> Tensor:
        """[B, S, M, K, bits] to [B, transmitters, n]. A word's symbols take turns at the layers."""
        on_data = llr.flatten(1, 2)[:, places, :, : self.bits]
        return on_data.unflatten(2, (len(self.configs), -1)).transpose(1, 2).flatten(2)

    def _placed(self, values: Tensor) -> Tensor:
        """From Sionna's [transmitter, layer, symbol, subcarrier]."""
        return self._waveform.placed(values.flatten(0, 1).permute(1, 2, 0), self.configs[0])

    def _sequence(self, config: Any, slot_number: int, symbol: int, count: int) -> np.ndarray:
        """r(n) on the allocation, by TS 38.211, 6.4.1.1.1 and 6.4.1.1.3."""
        carrier, dmrs = config.carrier, config.dmrs
        if self._hopping is None:  # the sequence begins at common resource block 0
            skipped = count // config.num_resource_blocks * self._waveform.lowest_prb(config)
            moved = config.clone()
            moved.carrier.slot_number = slot_number
            return _pseudo_random(moved.c_init(symbol), skipped + count)[skipped:]
        identity = carrier.n_cell_id if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid]
        first = symbol - config.dmrs_symbol_indices.index(symbol) % dmrs.length
        return low_papr.dmrs_sequence(
            count, identity, slot_number, first, self._hopping, carrier.num_symbols_per_slot
        )


def _pseudo_random(c_init: int, count: int) -> np.ndarray:
    signs = 1 - 2 * generate_prng_seq(2 * count, c_init)
    return (signs[::2] + 1j * signs[1::2]) / 2**0.5


class _PrecodedTBConfig(nr.TBConfig):
    """With the MCS tables of TS 38.214, 6.1.4.1, where indices 0 and 1 are QPSK."""

    @property
    def num_bits_per_symbol(self) -> Tensor:
        return decode_mcs_index(self.mcs_index, self.mcs_table, transform_precoding=True)[0]

    @property
    def target_coderate(self) -> Tensor:
        return decode_mcs_index(self.mcs_index, self.mcs_table, transform_precoding=True)[1]


def _for_transform_precoding(config: Any) -> Any:
    dmrs, tb = config.dmrs, config.tb
    if (config.num_layers, dmrs.config_type, dmrs.num_cdm_groups_without_data) != (1, 1, 2):
        raise ValueError(
            "Transform precoding takes one layer, DMRS type 1 and two CDM groups without data, "
            f"not {config.num_layers}, {dmrs.config_type} and {dmrs.num_cdm_groups_without_data}."
        )
    changed = config.clone()
    changed.tb = _PrecodedTBConfig(
        channel_type="PUSCH", mcs_index=tb.mcs_index, mcs_table=tb.mcs_table, n_id=tb.n_id
    )
    return changed
