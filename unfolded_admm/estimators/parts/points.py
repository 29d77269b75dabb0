"""From the logits of a constellation's points to soft symbols and LLRs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.symbols import LEAST_LOGIT, Alphabet
from unfolded_admm.metrics import bits_of
from unfolded_admm.phy.ofdm import power

_IMPOSSIBLE = -1e30  # a logit; minus infinity would give gradients of NaN


class Table(NamedTuple):
    """The users' constellations, each filled up to the size P of the largest."""

    points: Tensor  # complex [1 or K, P]
    bits: Tensor  # bool [1 or K, P, B]; those that a user lacks are 0
    exists: Tensor  # bool [1 or K, P]
    gaussian: Tensor  # bool [1 or K], for a user without points

    @classmethod
    def of(cls, constellation: Alphabet, like: Tensor) -> "Table":
        each, width = constellation.each, constellation.bits
        labels = torch.arange(max(len(c.points) for c in each), device=like.device)
        points = [pad(c.standard_tensor(like), (0, len(labels) - len(c.points))) for c in each]
        bits = [pad(bits_of(labels, c.bits), (0, width - c.bits)) for c in each]
        exists = [labels < len(c.points) for c in each]
        gaussian = torch.tensor([c.gaussian for c in each], device=like.device)
        return cls(torch.stack(points), torch.stack(bits), torch.stack(exists), gaussian)

    def moments(self, logits: Tensor, seen: Message, prior: Tensor | None) -> Message:
        """From `logits` [..., K, P], and a decoder's LLRs `prior` [..., K, B]."""
        logits = self._with(logits, prior)
        logits = (logits - logits.detach().amax(-1, keepdim=True)).clamp_min(LEAST_LOGIT)
        chance = logits.softmax(-1)
        mean = (chance * self.points).sum(-1)
        variance = (chance * power(self.points - mean[..., None])).sum(-1)
        shrinkage = 1 / (1 + seen.variance)
        return Message(
            torch.where(self.gaussian, seen.mean * shrinkage, mean),
            torch.where(self.gaussian, seen.variance * shrinkage, variance),
        )

    def llr(self, logits: Tensor, prior: Tensor | None) -> Tensor:
        """[..., K, B], without each bit's own `prior`, and 0 for the bits that a user lacks."""
        logits = self._with(logits, prior)[..., None]
        one, zero = (logits.where(b, _IMPOSSIBLE).logsumexp(-2) for b in (self.bits, ~self.bits))
        return (one - zero - (0 if prior is None else prior)).where(self.bits.any(-2), 0.0)

    def _with(self, logits: Tensor, prior: Tensor | None) -> Tensor:
        if prior is not None:
            logits = logits + (self.bits * prior[..., None, :]).sum(-1)
        return logits.where(self.exists, _IMPOSSIBLE)
