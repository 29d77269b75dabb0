"""A small convolutional network that corrects the update of the paths' prior."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from unfolded_admm.estimators.blocks.paths import Paths
from unfolded_admm.estimators.learning.values import squash

_WIDTH = 8
REACH = 2  # grid points to each side, in delay and in direction


class PathNetwork(nn.Module):
    """Sees each point of the grid with its neighbours, so it can tell a path from a side lobe."""

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.kernels = nn.Parameter(torch.randn(_WIDTH, 3, 3, 3, generator=generator) / 4)
        self.biases = nn.Parameter(torch.linspace(-1, 1, _WIDTH))
        self.out = nn.Parameter(torch.zeros(_WIDTH))

    def forward(self, shape: Tensor, found: Paths) -> Tensor:
        """What to add to the new log shape, [B, K, taps, directions]."""
        ratio, share = (found.evidence_ratio + 0.03).log(), (found.determined + 1e-5).log()
        seen = torch.stack([ratio / 2, share / 3 + 2, shape / 5], 2).flatten(0, 1).detach()
        # Directions wrap around.
        seen = pad(seen, (REACH, REACH, 0, 0), mode="circular")
        kernels, biases, out = (w.to(seen) for w in (self.kernels, self.biases, self.out))
        hidden = conv2d(seen, kernels, biases, padding=(REACH, 0), dilation=REACH)
        return squash(out @ hidden.tanh().flatten(2), 2).view_as(shape)
