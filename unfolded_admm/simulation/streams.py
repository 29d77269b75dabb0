"""Random streams. Training, validation and test draws never share one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy.checks import check_count

SPLITS = ("train", "validation", "test")


class Stream(NamedTuple):
    """A generator, and the split that it draws for."""

    split: str
    rng: np.random.Generator

    @classmethod
    def of(cls, split: str, seed: int, *position: int) -> "Stream":
        """The stream at `position` (a rank, a step, a block...) within a split and a seed."""
        if split not in SPLITS:
            raise ValueError(f"split {split!r} is unknown. Choose from {', '.join(SPLITS)}.")
        check_count("seed", seed, least=0)
        sequence = np.random.SeedSequence(seed, spawn_key=(SPLITS.index(split), *position))
        return cls(split, np.random.default_rng(sequence))

    def aside(self) -> "Stream":
        """A stream whose draws leave this one's as they would have been."""
        return Stream(self.split, self.rng.spawn(1)[0])

    def uniform(self, *shape: int) -> Tensor:
        """Independent values between -1 and 1, float32."""
        return torch.from_numpy(self.rng.uniform(-1, 1, shape)).float()

    def complex_normal(self, *shape: int) -> Tensor:
        """Independent CN(0, 1) values, complex64."""
        parts = self.rng.standard_normal((*shape, 2), dtype=np.float32)
        return torch.view_as_complex(torch.from_numpy(parts) * 0.5**0.5)
