"""Fresh drops for every training step, and fixed ones for validation."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.training.loss import mean_error
from unfolded_admm.training.mix import Mix, drops_for
from unfolded_admm.training.settings import Settings, SlotSettings

_PAPER_CHANNEL = {"_target_": "unfolded_admm.simulation.channels.SalehValenzuela"}


class Batch(NamedTuple):
    """B drops of one scenario and one ADC resolution."""

    part: str  # of the mix
    observation: Observation | Slot  # batch axes [B, L, S], or [B, L] for slots
    signal: Tensor  # complex [B, L, S, D, N], the truth; a slot's data bins are all on the axis D
    weight: Tensor  # [B], importance weights
    lmmse_error: Tensor  # [B, L], as `mean_error` gives it

    def to(self, device: torch.device) -> "Batch":
        tensors = (field.to(device) for field in (self.signal, self.weight, self.lmmse_error))
        return Batch(self.part, self.observation.to(device), *tensors)


def on_data(signal: Tensor, observation: Observation | Slot) -> Tensor:
    """An estimate's signal, or its trace, with the axes of `Batch.signal`."""
    if isinstance(observation, Slot):
        return signal[..., observation.frame.data, :].unsqueeze(-3)
    return signal


class UplinkData(LightningDataModule):
    """A step's drops depend on the seed, the rank and the step alone, so there is no state."""

    def __init__(self, mix: Mix, settings: Settings, slots: SlotSettings | None = None) -> None:
        super().__init__()
        self.mix, self.settings, self.slots = mix, settings, slots
        self.linear = BussgangLMMSE()  # the loss's yardstick
        if slots is not None:
            self.slot_mix = Mix({}, _PAPER_CHANNEL, slots.mix, slots.importance, SlotScenario)

    def step(self, rank: int, step: int) -> list[Batch]:
        """The sub-batches of one training step."""
        stream = Stream.of("train", self.settings.seed, rank, step)
        total, count = self.settings.batch, self.settings.sub_batches
        draws = [(self.mix, len(range(first, total, count))) for first in range(min(count, total))]
        if self.slots is not None and (self.slots.only or step % self.slots.every == 0):
            draws = [*draws * (not self.slots.only), (self.slot_mix, self.slots.batch)]
        return [
            _draw(mix, mix.choose_part(stream.rng), size, stream, self.linear)
            for mix, size in draws
        ]

    @cached_property
    def validation(self) -> list[Batch]:
        """Each part of the mixes by its share, and at least once. The same on every rank."""
        sources: list[tuple[Mix, Settings | SlotSettings]] = [(self.mix, self.settings)]
        if self.slots is not None:
            sources = [*sources * (not self.slots.only), (self.slot_mix, self.slots)]
        parts = [(mix, part, sizes) for mix, sizes in sources for part in mix.shares]
        return [
            _draw(
                mix,
                part,
                sizes.batch,
                Stream.of("validation", self.settings.seed, number, index),
                self.linear,
            )
            for number, (mix, part, sizes) in enumerate(parts)
            for index in range(max(1, round(mix.shares[part] * sizes.validation_batches)))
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
def _draw(
    mix: Mix, part: str, paper_drops: int, stream: Stream, linear_peer: BussgangLMMSE
) -> Batch:
    simulator = mix.simulator(part, stream.rng)
    draw = simulator.draw_slots if mix.kind is SlotScenario else simulator.draw
    drops = draw(drops_for(simulator.scenario, paper_drops), stream)
    observation = drops.observe()
    signal = drops.signal[:, :, None] if isinstance(observation, Slot) else drops.signal
    linear = on_data(linear_peer(observation).signal, observation)
    return Batch(part, observation, signal, drops.weight, mean_error(linear, signal, observation))


class _Loader:
    """In place of a DataLoader, which would draw a seed from the global random state."""

    def __init__(self, batches: Callable[[], Iterator[Any]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Any]:
        return self.batches()
