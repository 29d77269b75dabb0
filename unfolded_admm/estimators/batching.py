"""Cut any batch axes into flat chunks, keeping together the OFDM symbols that share a link."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfolded_admm.phy.link import Link
from unfolded_admm.phy.observation import Observation


class Batch:
    """An observation's batch axes, seen as [links, symbols on each link]."""

    def __init__(self, observation: Observation) -> None:
        self._observation, self._link = observation, observation.link
        self.shape = observation.batch_shape
        varying = self._link.batch_shape
        varying = torch.Size([1] * (len(self.shape) - len(varying)) + list(varying))
        self._order = sorted(range(len(self.shape)), key=lambda axis: varying[axis] == 1)
        self.links = math.prod(varying)
        self.symbols = math.prod(self.shape) // self.links

    def chunks(self, size: int) -> Iterator[tuple[Link, list[Tensor]]]:
        """Some links with one batch axis, and their cells [links x symbols, M, N, 2] in pieces."""
        cells = self._observation.cells
        for links in _even_slices(self.links, max(1, size // self.symbols)):
            link = self._link.map(lambda f, rank: self._take(f, rank, links, slice(1)))  # noqa: B023
            parts = _even_slices(self.symbols, size)
            yield link, [self._take(cells, cells.ndim - 3, links, part) for part in parts]

    def join(self, pieces: list[Tensor]) -> Tensor:
        """Undo the cutting: results with one batch axis, in order, to the batch shape."""
        flat = torch.cat(pieces)
        permuted = flat.reshape((*(self.shape[axis] for axis in self._order), *flat.shape[1:]))
        return permuted.movedim(list(range(len(self.shape))), self._order)

    def _take(self, field: Tensor, rank: int, links: slice, symbols: slice) -> Tensor:
        flat = field.reshape(-1, *field.shape[rank:])
        rows = torch.arange(len(flat), device=field.device).reshape(field.shape[:rank])
        rows = rows.expand(self.shape).permute(self._order).reshape(self.links, self.symbols)
        return flat.index_select(0, rows[links, symbols].flatten())


def _even_slices(count: int, most: int) -> list[slice]:
    pieces = -(-count // most)
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
