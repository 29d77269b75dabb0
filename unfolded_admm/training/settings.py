"""The numbers of a training. See `conf/train.yaml` for the meaning of each."""

from dataclasses import dataclass
from typing import Any

from unfolded_admm.phy.checks import check_count, check_number


@dataclass(frozen=True)
class Settings:
    seed: int
    steps: int
    batch: int
    sub_batches: int
    lr: float
    warmup: float
    gradient_clip: float
    earlier_layers_weight: float
    per_drop_weight: float
    validation_batches: int
    validate_every: int
    checkpoint_every: int

    def __post_init__(self) -> None:
        check_count("seed", self.seed, least=0)
        for name in "steps", "batch", "sub_batches", "validation_batches":
            check_count(name, getattr(self, name))
        check_count("validate_every", self.validate_every)
        check_count("checkpoint_every", self.checkpoint_every)
        check_number("lr", self.lr, "positive")
        check_number("gradient_clip", self.gradient_clip, "positive")
        check_number("earlier_layers_weight", self.earlier_layers_weight, "non-negative")
        check_number("warmup", self.warmup, "non-negative")
        check_number("per_drop_weight", self.per_drop_weight, "non-negative")
        if self.per_drop_weight > 1:
            raise ValueError(f"per_drop_weight is {self.per_drop_weight}. Use a share up to 1.")
        if self.warmup >= 1:
            raise ValueError(f"warmup is {self.warmup}. Use a share of the steps, below 1.")

    def validates_after(self, step: int) -> bool:
        return step % self.validate_every == 0 or step == self.steps


@dataclass(frozen=True)
class SlotSettings:
    """See `conf/slots/default.yaml`."""

    mix: dict[str, Any]
    batch: int
    importance: float
    validation_batches: int
    every: int
    only: bool
    # Earlier releases lacked these, and a run that they began ends without them.
    depth: int | None = None
    full_depth_every: int = 1
    earlier_layers_weight: float | None = None

    def __post_init__(self) -> None:
        check_count("slots.batch", self.batch)
        check_count("slots.every", self.every)
        check_count("slots.validation_batches", self.validation_batches)
        check_count("slots.full_depth_every", self.full_depth_every)
        if self.depth is not None:
            check_count("slots.depth", self.depth)
        if self.earlier_layers_weight is not None:
            check_number("slots.earlier_layers_weight", self.earlier_layers_weight, "non-negative")
        if not isinstance(self.only, bool):
            raise ValueError(f"slots.only is {self.only!r}. Use true or false.")
