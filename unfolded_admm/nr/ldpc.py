"""The 5G LDPC code on a slot's grid, as a decoder between an estimator's layers.

The loop is unfolded as in Wiesmayr, Dick, Hoydis and Studer, "DUIDD: Deep-Unfolded Interleaved
Detection and Decoding for MIMO Wireless Systems", with nothing learned in the decoder.
"""

from typing import Self

import torch
from sionna.phy.fec.ldpc import LDPC5GEncoder
from torch import Tensor

from unfolded_admm.nr.decoder import LARGEST_LLR, Decoder, limited
from unfolded_admm.phy import checks
from unfolded_admm.phy.frame import in_frequency_order
from unfolded_admm.phy.observation import Values
from unfolded_admm.phy.precision import own_precision


class Extrinsic:
    """What a few iterations of belief propagation add to a code word's LLRs [..., n]."""

    def __init__(self, encoder: LDPC5GEncoder, iterations: int) -> None:
        checks.check_count("iterations", iterations)
        self._decoder = Decoder(
            encoder,
            hard_out=False,
            return_infobits=False,
            num_iter=iterations,
            llr_max=LARGEST_LLR,
        )

    def __call__(self, llr: Tensor) -> Tensor:
        llr = limited(llr)
        return self._decoder(llr).to(llr) - llr


class LDPC:
    """A code word for each user, laid out symbol by symbol and from the lowest frequency up.

    Pass it to an estimator as `decoder`, and `decode` the LLRs that come out.

    Args:
        encoder: Sionna's. Its length sets the bits a symbol.
        data: the slot's, bool [S, M] or [S, M, K].
        iterations: of belief propagation, each time between two layers.
        final_iterations: the same for `decode`.
    """

    def __init__(
        self, encoder: LDPC5GEncoder, data: Values, iterations: int = 8, final_iterations: int = 20
    ) -> None:
        if not isinstance(encoder, LDPC5GEncoder):
            raise ValueError(f"encoder is a {type(encoder).__name__}. Pass an LDPC5GEncoder.")
        checks.check_count("final_iterations", final_iterations)
        mask = checks.numeric("data", data) != 0
        if mask.ndim not in (2, 3):
            raise ValueError(f"data has shape {tuple(mask.shape)}. Pass slot.frame.data.")
        self._grid = mask.shape[:2]
        places = [in_frequency_order(own) for own in mask.view(*self._grid, -1).unbind(-1)]
        counts = {len(own) for own in places}
        if len(counts) > 1 or 0 in counts or encoder.n % len(places[0]):
            raise ValueError(
                f"encoder makes {encoder.n} bits, but users have {sorted(counts)} data symbols. "
                "Give all users equally many, and a code of that length times the bits a symbol."
            )
        self._places, self._bits = torch.stack(places), encoder.n // len(places[0])
        self.encoder, self._extrinsic = encoder, Extrinsic(encoder, iterations)
        self._decoder = Decoder(encoder, num_iter=final_iterations)

    @classmethod
    def of_rate(cls, rate: float, data: Values, bits: int) -> Self:
        """The code that fills `data` [S, M] with `bits` a symbol, interleaved as in TS 38.212."""
        checks.check_share("rate", rate)
        length = bits * int(checks.numeric("data", data).count_nonzero())
        try:
            return cls(LDPC5GEncoder(int(rate * length), length, bits), data)
        except ValueError as error:
            raise ValueError(
                f"The 5G LDPC code has no word of {length} bits at the rate {rate}: {error} "
                "Choose another rate, or a slot with fewer or more data symbols."
            ) from None

    @own_precision()
    def encode(self, message: Tensor) -> Tensor:
        """Bits [..., K, k] to the bits of each symbol, bool [..., S, M, K, B]."""
        return self._on_grid(self.encoder(message.float())) > 0

    def decode(self, llr: Tensor) -> Tensor:
        """LLRs [..., S, M, K, B] to each user's message, bool [..., K, k]."""
        return self._decoder(self._words(llr)).to(llr.device) > 0

    def __call__(self, llr: Tensor) -> Tensor:
        """Extrinsic LLRs in the same shape: the next `prior`."""
        return self._on_grid(self._extrinsic(self._words(llr)))

    def _words(self, llr: Tensor) -> Tensor:
        if llr.ndim < 4 or (*llr.shape[-4:-2], llr.shape[-1]) != (*self._grid, self._bits):
            raise ValueError(
                f"llr has shape {tuple(llr.shape)}, but this code needs [..., {self._grid[0]}, "
                f"{self._grid[1]}, K, {self._bits}]. Build it for this slot."
            )
        users = torch.arange(llr.shape[-2])[:, None]
        return llr.flatten(-4, -3)[..., self._places, users, :].flatten(-2)

    def _on_grid(self, words: Tensor) -> Tensor:
        *batch, users, _ = words.shape
        grid = words.new_zeros(*batch, self._grid.numel(), users, self._bits)
        grid[..., self._places, torch.arange(users)[:, None], :] = words.unflatten(
            -1, (-1, self._bits)
        )
        return grid.unflatten(-3, self._grid)
