"""From a code word's LLRs to its transport block, by TS 38.212, 6.2, at redundancy version 0.

Sionna gives the sizes, the parity checks and the CRC. Its own `TBDecoder` repeats no bits, which
low rates need, and takes another base graph than the standard for some sizes.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from sionna.phy.fec.crc import CRCDecoder, CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr.utils import calculate_tb_size, decode_mcs_index
from torch import Tensor

from unfolded_admm.nr.decoder import LARGEST_LLR, BeliefPropagation, Memory, limited
from unfolded_admm.phy.precision import own_precision

_MOST_ELEMENTS = 156  # of a PRB that count towards the block's size
# Where Sionna keeps the tables for transform precoding. The one for 256-QAM is that of CP-OFDM.
_PRECODED_TABLES = {1: (1, True), 2: (2, False), 3: (2, True)}


class Grant(NamedTuple):
    order: int  # bits a symbol
    rate: float
    layers: int
    prbs: int
    elements: int  # resource elements with data in a PRB
    base_graph: str | None = None  # "bg1" or "bg2", in place of the standard's choice

    @classmethod
    def of(cls, config: Any, transform_precoding: bool, base_graph: str | None) -> "Grant":
        table, own = config.tb.mcs_table, False
        if transform_precoding:
            if table not in _PRECODED_TABLES:
                raise ValueError(f"mcs_table is {table}. Transform precoding has 1, 2 and 3.")
            table, own = _PRECODED_TABLES[table]
        try:
            order, rate = decode_mcs_index(config.tb.mcs_index, table, transform_precoding=own)
        except (ValueError, AssertionError):
            raise ValueError(
                f"The MCS {config.tb.mcs_index} of table {config.tb.mcs_table} is reserved for "
                "retransmissions. Give that of the first transmission."
            ) from None
        prbs, elements = int(config.num_resource_blocks), int(config.num_res_per_prb)
        return cls(int(order), float(rate), int(config.num_layers), prbs, elements, base_graph)

    @property
    def length(self) -> int:
        return self.order * self.layers * self.prbs * self.elements


class TransportCode:
    """LLRs are [B, length], without scrambling."""

    def __init__(self, grant: Grant) -> None:
        counted = grant._replace(elements=min(grant.elements, _MOST_ELEMENTS)).length
        wanted = grant.rate * counted  # which Sionna's transmitter rounds down
        *sizes, lengths = calculate_tb_size(
            grant.order,
            grant.rate,
            int(wanted) if grant.base_graph else wanted,
            grant.length,
            num_layers=grant.layers,
        )
        self.size, k, self._blocks, block_crc, own_crc = map(int, sizes)
        small = self.size <= 292 or (self.size <= 3824 and grant.rate <= 0.67) or grant.rate <= 0.25
        code = LDPC5GEncoder(k, 2 * k, bg=grant.base_graph or ("bg2" if small else "bg1"))
        self._payload, self._filler = k - own_crc, slice(k, code.k_ldpc)
        self._crc = CRCDecoder(CRCEncoder("CRC24A" if block_crc == 24 else "CRC16"))

        # Bit selection runs round a circular buffer, and bit interleaving transposes (5.4.2).
        buffer = torch.cat([torch.arange(2 * code.z, k), torch.arange(code.k_ldpc, code.n_ldpc)])
        places = [
            buffer[torch.arange(length) % len(buffer)].view(grant.order, -1).T.flatten()
            for length in lengths.flatten()[: self._blocks].tolist()
        ]
        # Checks whose parity bits were not sent say nothing. The first four rows stay.
        columns = max(max(int(own.max()) for own in places) + 1, code.k_ldpc + 4 * code.z)
        self._columns = columns
        self._places = torch.cat([own + block * columns for block, own in enumerate(places)])
        checks = code.pcm[: columns - code.k_ldpc, :columns]
        self._decoder = BeliefPropagation(checks, hard_out=False, llr_max=LARGEST_LLR)
        self._decoder.lifting_size = code.z

    @own_precision()
    def decode(
        self, llr: Tensor, iterations: int, memory: Memory | None = None
    ) -> tuple[Tensor, Tensor]:
        """The transport blocks [B, size], and whether their CRC passed [B]."""
        bits = self._posterior(llr, iterations, memory)[..., : self._payload].flatten(1) > 0
        blocks, passed = self._crc(bits.float())
        return blocks, passed[:, 0] & (llr != 0).any(1)  # silence gives zeros, whose CRC passes

    def extrinsic(self, llr: Tensor, iterations: int, memory: Memory | None = None) -> Tensor:
        llr = limited(llr)
        return self._posterior(llr, iterations, memory).flatten(1)[:, self._places] - llr

    def _posterior(self, llr: Tensor, iterations: int, memory: Memory | None) -> Tensor:
        """[B, code blocks, columns]."""
        words = llr.new_zeros(len(llr), self._blocks * self._columns)
        words = words.index_add(1, self._places.to(llr.device), llr).view(-1, self._columns)
        words[:, self._filler] = -LARGEST_LLR
        words = words.to(self._decoder.device, self._decoder.dtype)
        posterior = self._decoder.call(words, num_iter=iterations, memory=memory).to(llr)
        return posterior.view(len(llr), self._blocks, -1)


code_for = lru_cache(8)(TransportCode)  # users often share their grant, and it is slow to build
