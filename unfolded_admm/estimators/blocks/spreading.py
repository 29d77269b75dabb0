"""DFT-spread data, also called transform precoding or SC-FDMA.

A spread user sends x = F a in each OFDM symbol, with the unitary DFT F over its data bins. The
linear step works on x, and the constellation on a. F mixes the bins evenly, so the messages about
a have one variance for each user and OFDM symbol.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.linear import Fit
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.phy.frame import Frame


@dataclass(frozen=True)
class Spreading:
    """It acts on values [B, ..., K], and leaves those of users without spreading as they are."""

    # For each size of DFT, int [DFTs, size]: the places of their values among those of a slot.
    blocks: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, frame: Frame, kept: Tensor) -> "Spreading":
        """For values that hold only the places `kept`, bool [S, M], of the frame's grid."""
        if not any(frame.dft_spread):
            return cls()
        users = len(frame.dft_spread)
        places = (kept.flatten().cumsum(0) - 1).view(kept.shape)[..., None] * users
        places = places + torch.arange(users, device=kept.device)
        spread = frame.allocation & kept.new_tensor(frame.dft_spread)
        places, spread = (torch.fft.fftshift(v, 1).mT.flatten(0, 1) for v in (places, spread))
        sizes = spread.sum(1, keepdim=True)
        blocks = (
            places[spread & (sizes == size)].view(-1, size)
            for size in sizes[sizes > 0].unique().tolist()
        )
        return cls(tuple(blocks))

    def spread(self, symbols: Tensor) -> Tensor:
        """x = F a."""
        return self._each(partial(torch.fft.fft, norm="ortho"), symbols)

    def despread(self, on_bins: Tensor) -> Tensor:
        """a = Fᴴ x."""
        return self._each(partial(torch.fft.ifft, norm="ortho"), on_bins)

    def mean(self, values: Tensor) -> Tensor:
        """Each DFT's mean, in place of its values."""
        return self._each(lambda block: block.mean(-1, keepdim=True).expand_as(block), values)

    def pooled(self, message: Message) -> Message:
        return Message(message.mean, self.mean(message.variance))

    def to_bins(self, message: Message) -> Message:
        """A message about a as one about x."""
        return Message(self.spread(message.mean), self.mean(message.variance))

    def to_symbols(self, message: Message, prior: Message) -> Message:
        """The linear step's extrinsic `message` (r, v) about x as one about a.

        With the `prior` (b, λ) of x and w = 1 / (λ + v), averaging the posterior's variance over
        the bins and dividing by the prior leaves

            mean = Fᴴ (b + w (r - b) / mean(w)),    variance = mean(w v) / mean(w).
        """
        if not self.blocks:
            return message
        weight = 1 / (prior.variance + message.variance)
        weight = weight / self.mean(weight)
        mean = prior.mean + weight * (message.mean - prior.mean)
        return Message(self.despread(mean), self.mean(weight * message.variance))

    def around(self, linear_step: Callable[[Message], Fit], prior: Message) -> Fit:
        """The step for a `prior` of a. The fit's `to_symbols` is about a, and all else about x."""
        on_bins = self.to_bins(prior)
        fit = linear_step(on_bins)
        return fit._replace(to_symbols=self.to_symbols(fit.to_symbols, on_bins))

    def _each(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        if not self.blocks:
            return values
        flat = values.flatten(1)
        for places in self.blocks:
            flat = flat.index_copy(1, places.flatten(), function(flat[:, places]).flatten(1))
        return flat.view(values.shape)


NO_SPREADING = Spreading()


def on_bins(symbols: Tensor, frame: Frame) -> Tensor:
    """What the users put on the bins, from an estimate's `symbols` [..., S, M, K]."""
    spreading = Spreading.of(frame, frame.data.new_ones(frame.data.shape[:2]))
    return spreading.spread(symbols.reshape(-1, *symbols.shape[-3:])).view(symbols.shape)
