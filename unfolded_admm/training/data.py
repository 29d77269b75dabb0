"""Fresh drops for every training step, and fixed ones for validation."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.phy.observation import Observation
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.training.loss import mean_error
from unfolded_admm.training.mix import Mix, drops_for
from unfolded_admm.training.settings import Settings


class Batch(NamedTuple):
    """B drops of one scenario and one ADC resolution."""

    part: str  # of the mix
    observation: Observation  # batch axes [B, L, S]
    signal: Tensor  # complex [B, L, S, D, N], the truth
    weight: Tensor  # [B], importance weights
    lmmse_error: Tensor  # [B, L], as `mean_error` gives it

    def to(self, device: torch.device) -> "Batch":
        tensors = (field.to(device) for field in (self.signal, self.weight, self.lmmse_error))
        return Batch(self.part, self.observation.to(device), *tensors)


class UplinkData(LightningDataModule):
    """A step's drops depend on the seed, the rank and the step alone, so there is no state."""

    def __init__(self, mix: Mix, settings: Settings) -> None:
        super().__init__()
        self.mix, self.settings = mix, settings

    def step(self, rank: int, step: int) -> list[Batch]:
        """The sub-batches of one training step."""
        stream = Stream.of("train", self.settings.seed, rank, step)
        total, count = self.settings.batch, self.settings.sub_batches
        sizes = (len(range(first, total, count)) for first in range(min(count, total)))
        return [self._draw(self.mix.choose_part(stream.rng), size, stream) for size in sizes]

    @cached_property
    def validation(self) -> list[Batch]:
        """Each part of the mix by its share, and at least once. The same on every rank."""
        settings = self.settings
        return [
            self._draw(part, settings.batch, Stream.of("validation", settings.seed, number, index))
            for number, (part, share) in enumerate(self.mix.shares.items())
            for index in range(max(1, round(share * settings.validation_batches)))
        ]

    def train_dataloader(self) -> "_Loader":
        def remaining_steps() -> Iterator[list[Batch]]:
            assert self.trainer is not None
            for step in range(self.trainer.global_step, self.settings.steps):
                yield self.step(self.trainer.global_rank, step)

        return _Loader(remaining_steps)

    def val_dataloader(self) -> "_Loader":
        return _Loader(lambda: iter(self.validation))

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch.to(device) if isinstance(batch, Batch) else [sub.to(device) for sub in batch]

    @torch.no_grad()
    def _draw(self, part: str, paper_drops: int, stream: Stream) -> Batch:
        simulator = self.mix.simulator(part, stream.rng)
        drops = simulator.draw(drops_for(simulator.scenario, paper_drops), stream)
        observation = drops.observe()
        lmmse_error = mean_error(BussgangLMMSE()(observation).signal, drops.signal, observation)
        return Batch(part, observation, drops.signal, drops.weight, lmmse_error)


class _Loader:
    """In place of a DataLoader, which would draw a seed from the global random state."""

    def __init__(self, batches: Callable[[], Iterator[Any]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Any]:
        return self.batches()
