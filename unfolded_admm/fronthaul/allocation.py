"""Hand out bits to modes, and quantise each mode with its share."""

from functools import cache

import torch
from torch import Tensor

from unfolded_admm.fronthaul.constants import pattern
from unfolded_admm.phy.quantisers import MAX_BITS, lloyd_max

_JITTER = 0.05  # breaks ties between modes, in nepers of priority


@cache
def distortions() -> Tensor:
    """Of a Gaussian of variance 1, at 0 to `MAX_BITS` bits."""
    values = [1.0, *(lloyd_max(bits).distortion for bits in range(1, MAX_BITS + 1))]
    return torch.tensor(values, dtype=torch.float64)


def allocate(priority: Tensor, error: Tensor, total: Tensor, variant: int) -> tuple[Tensor, Tensor]:
    """Give `total` [B] bits, one by one, where they lower Σ priority x distortion the most.

    `priority` [B, n] is known up to the relative `error` [B, n]. Returns the bits [B, n], and a
    margin [B] that is above 1 where no such error can change them.
    """
    jitter = _JITTER * pattern(f"ties {variant}", priority.shape[1]).to(priority.device)
    worth = (priority.log() + jitter)[..., None] + (-distortions().diff()).log().to(priority.device)
    most = min(int(total.max()) + 1, worth[0].numel())
    ranked = worth.flatten(1).topk(most).values
    ranked = torch.cat([ranked[:, :1] + 1, ranked, ranked[:, -1:] - 1], 1)
    last = total.clamp_max(most)[:, None]
    cut = (ranked.gather(1, last) + ranked.gather(1, last + 1))[..., None] / 2
    return (worth > cut).sum(-1), ((worth - cut).abs().amin(-1) / error).amin(-1)


def quantise(parts: Tensor, bits: Tensor) -> Tensor:
    """The cell of each value of variance 1, in the Lloyd-Max quantiser of its own `bits`."""
    thresholds, cells, _ = _tables()
    finest = torch.bucketize(parts, thresholds.to(parts.device), right=True)
    return cells.to(parts.device)[bits, finest]


def levels_of(cells: Tensor, bits: Tensor) -> Tensor:
    return _tables()[2].to(cells.device)[(1 << bits) - 1 + cells]


@cache
def _tables() -> tuple[Tensor, Tensor, Tensor]:
    """The thresholds of all resolutions merged, the cell of each gap at each, and all levels."""
    quantisers = [lloyd_max(bits) for bits in range(1, MAX_BITS + 1)]
    merged = torch.cat([quantiser.thresholds for quantiser in quantisers]).unique()
    gaps = torch.cat([merged[:1] - 1, merged])
    cells = [torch.zeros_like(gaps).long(), *(quantiser.index(gaps) for quantiser in quantisers)]
    levels = [merged.new_zeros(1), *(quantiser.levels for quantiser in quantisers)]
    return merged, torch.stack(cells), torch.cat(levels)
