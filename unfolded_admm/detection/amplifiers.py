"""The users' amplifiers at the central unit, which fits them on all access points' signals."""

import torch
from torch import Tensor

from unfolded_admm.detection.access_point import DataSamples
from unfolded_admm.estimators.blocks import amplifiers
from unfolded_admm.estimators.blocks.amplifiers import Distortion, Layout
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.spreading import Spreading
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.frame import Frame

_SETTLED = 0.01  # of the distortion's power, by which a round may still change it


class Amplifiers:
    """The access points' own fit, for values [B, n, K] on the data samples."""

    def __init__(self, frame: Frame, samples: DataSamples, batch: torch.Size) -> None:
        self._samples, size = samples, samples.shape[1]
        self._bins = bins = samples.bins.unique()
        pilots = frame.pilots.to(torch.complex128) / frame.amplitudes
        self._pilots = pilots.expand(*batch, -1, -1, -1).reshape(-1, *pilots.shape[-3:])
        has_points = frame.data.new_tensor([not c.gaussian for c in frame.constellations.each])
        data = (frame.allocation & has_points)[:, bins].double()
        kept = frame.allocation.any((0, 2)).expand(samples.shape[0], -1)
        self._layout = Layout.of(data, bins, size, Spreading.of(frame, kept))

    def refitted(
        self, old: Distortion | None, seen: Message, belief: Message, slots: Tensor
    ) -> tuple[Distortion | None, Tensor]:
        """The next distortion of the `slots`, bool [B], and those in which it has not settled."""
        seen, belief = (
            Message(*map(self._on_grid, torch.broadcast_tensors(*m))) for m in (seen, belief)
        )
        seen = seen._replace(variance=seen.variance.where(seen.variance > 0, 1.0))
        before = old and old._replace(mean=self._on_grid(old.mean))
        new = amplifiers.fitted(self._layout, self._pilots, seen, belief, before)
        places = self._samples.symbols, torch.searchsorted(self._bins, self._samples.bins)
        new = new._replace(mean=new.mean[:, *places], variance=new.variance[:, places[0], 0])
        old = old or Distortion(*map(torch.zeros_like, new))
        change = ofdm.power(new.mean - old.mean).mean((1, 2))
        moving = change > _SETTLED * new.power.mean(-1)
        new = Distortion(
            *(
                a.where(slots.view(-1, *[1] * (a.ndim - 1)), b)
                for a, b in zip(new, old, strict=True)
            )
        )
        return (new if new.power.any() else None), moving

    def _on_grid(self, values: Tensor) -> Tensor:
        return self._samples.on_grid(values)[:, :, self._bins]
