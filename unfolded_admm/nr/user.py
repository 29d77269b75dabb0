"""One user of a PUSCH: its DMRS, the places of its data, and its transport block."""

import math
from typing import Any

import numpy as np
import torch
from sionna.phy.nr.utils import generate_prng_seq
from torch import Tensor

from unfolded_admm.nr import low_papr
from unfolded_admm.nr.decoder import Memory
from unfolded_admm.nr.transport import Grant, code_for
from unfolded_admm.nr.waveform import Waveform
from unfolded_admm.phy.frame import in_frequency_order

_CLEAN = 0.1  # the most doubt about a code bit, in bits
_CONTRADICTED = 0.2  # of a word's bits


class User:
    """Each of its layers is a user of the slot. LLRs are [B, S, M, layers, bits].

    `hopping` is None for CP-OFDM. With transform precoding it is one of `low_papr.HOPPING`.
    Without `dmrs_boost`, a DMRS element has the power of a data element.
    """

    def __init__(
        self,
        config: Any,
        waveform: Waveform,
        hopping: str | None,
        base_graph: str | None,
        dmrs_boost: bool = True,
    ) -> None:
        self.config, self._waveform, self._hopping = config.clone(), waveform, hopping
        self.dft_spread, dmrs = hopping is not None, config.dmrs
        kind = config.num_layers, dmrs.config_type, dmrs.num_cdm_groups_without_data
        if self.dft_spread and kind != (1, 1, 2):
            raise ValueError(
                "Transform precoding takes one layer, DMRS type 1 and two CDM groups without "
                f"data, but the PUSCH has {kind[0]}, {kind[1]} and {kind[2]}."
            )
        if self.dft_spread and 30**8 % config.num_resource_blocks:
            raise ValueError(
                f"Transform precoding takes 2^a 3^b 5^c PRBs, not {config.num_resource_blocks}. "
                "Check the allocation."
            )
        if not config.num_res_per_prb:
            raise ValueError(
                "The DMRS fills the whole allocation, so the PUSCH has no data. Give it more "
                "symbols, or fewer CDM groups without data."
            )
        self._dmrs = torch.from_numpy(config.dmrs_grid).to(torch.complex64).permute(2, 1, 0)
        if not dmrs_boost:
            self._dmrs = self._dmrs / float(dmrs.beta)
        if self._dmrs.shape[-1] != config.num_layers:
            raise ValueError(f"Give one DMRS port for each of the {config.num_layers} layers.")
        free = torch.from_numpy(~config.dmrs_mask).T[..., None]
        self.data = waveform.placed(free.expand_as(self._dmrs), config)
        self.grant = Grant.of(config, self.dft_spread, base_graph)
        self.code = code_for(self.grant)
        identity = config.carrier.n_cell_id if config.tb.n_id is None else config.tb.n_id
        scrambling = generate_prng_seq(
            self.grant.length, 2**15 * int(config.n_rnti) + int(identity)
        )
        self.signs = torch.from_numpy(1 - 2 * scrambling)

    def pilots(self, slot_number: int | None) -> Tensor:
        """[S, M, layers]. Sionna's DMRS gives the places, the cover codes and the power."""
        dmrs, config = self._dmrs.clone(), self.config
        number = config.carrier.slot_number if slot_number is None else slot_number
        for symbol in config.dmrs_symbol_indices if self._waveform.standard else ():
            own = dmrs[symbol].T
            count = int(own[0].count_nonzero())
            wanted = self._sequence(number, symbol, count)
            ratio = torch.from_numpy(wanted / _pseudo_random(config.c_init(symbol), count))
            own[own != 0] *= ratio.repeat(len(own)).to(own)
        return self._waveform.placed(dmrs, config)

    def decode(
        self, llr: Tensor, rows: slice, iterations: int, memory: Memory
    ) -> tuple[Tensor, Tensor]:
        """`rows` are the symbols of the waveform that the LLRs cover."""
        return self.code.decode(self._word(llr, self._places(rows)), iterations, memory)

    def extrinsic(self, llr: Tensor, rows: slice, iterations: int, memory: Memory) -> Tensor:
        places, (order, _, layers, *_) = self._places(rows), self.grant
        word = self._word(llr, places)
        added = self.code.extrinsic(word, iterations, memory)
        # A decoder that contradicts clean LLRs has the wrong code, and would spoil the estimate.
        contradicts = (added * word < 0).float().mean(1) > _CONTRADICTED
        added = added * ~(contradicts & self.looks_clean(llr, rows))[:, None] * self.signs.to(llr)
        grid = torch.zeros_like(llr).flatten(1, 2)
        grid[:, places, :, :order] = added.unflatten(1, (-1, layers, order))
        return grid.view(llr.shape)

    def looks_clean(self, llr: Tensor, rows: slice) -> Tensor:
        """[B]: whether the LLRs claim so much that a word of this code could hardly fail."""
        wrong = (-self._word(llr, self._places(rows)).abs()).sigmoid()
        entropy = (torch.special.entr(wrong) + torch.special.entr(1 - wrong)).mean(1) / math.log(2)
        return entropy < min(_CLEAN, (1 - self.grant.rate) / 2)

    def _places(self, rows: slice) -> Tensor:
        return in_frequency_order(self.data[rows, :, 0])

    def _word(self, llr: Tensor, places: Tensor) -> Tensor:
        """Without its scrambling. A word's symbols take turns at the layers."""
        return llr.flatten(1, 2)[:, places, :, : self.grant.order].flatten(1) * self.signs.to(llr)

    def _sequence(self, slot_number: int, symbol: int, count: int) -> np.ndarray:
        """r(n) on the allocation, by TS 38.211, 6.4.1.1.1 and 6.4.1.1.3."""
        config = self.config.clone()
        carrier, dmrs = config.carrier, config.dmrs
        if self._hopping is None:  # the sequence begins at common resource block 0
            skipped = count // config.num_resource_blocks * self._waveform.lowest_prb(config)
            carrier.slot_number = slot_number
            return _pseudo_random(config.c_init(symbol), skipped + count)[skipped:]
        identity = carrier.n_cell_id if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid]
        first = symbol - config.dmrs_symbol_indices.index(symbol) % dmrs.length
        return low_papr.dmrs_sequence(
            count, identity, slot_number, first, self._hopping, carrier.num_symbols_per_slot
        )


def _pseudo_random(c_init: int, count: int) -> np.ndarray:
    signs = 1 - 2 * generate_prng_seq(2 * count, c_init)
    return (signs[::2] + 1j * signs[1::2]) / 2**0.5
