"""Batches for each training step and for validation, and the simulator as their source."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from unfolded_admm.captures.collection import Item
from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot
from unfolded_admm.simulation.scenario import SlotScenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.training.loss import mean_error
from unfolded_admm.training.mix import Mix, drops_for
from unfolded_admm.training.settings import Settings, SlotSettings


class Batch(NamedTuple):
    """B drops of one scenario and one ADC resolution, or B items of one shape from files."""

    part: str  # of the mix
    observation: Observation | Slot  # batch axes [B, L, S], or [B, L] for slots
    truths: dict[str, Tensor]  # the arguments of the loss
    weight: Tensor  # [B], importance weights
    signal: Tensor | None = None  # complex [B, L, S, D, N]; a slot's data bins are all on axis D
    lmmse_error: Tensor | None = None  # [B, L], as `mean_error` gives it

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        part: str,
        given: Observation | Slot,
        truths: dict[str, Tensor],
        weight: Tensor,
        linear: BussgangLMMSE,
    ) -> "Batch":
        if "clean_signal" not in truths:
            return cls(part, given, truths, weight)
        signal = on_data(truths["clean_signal"], given).to(given.samples)
        error = mean_error(on_data(linear(given).signal, given), signal, given)
        return cls(part, given, truths, weight, signal, error)

    @classmethod
    def of_files(cls, items: Item, linear: BussgangLMMSE) -> "Batch":
        """From collated items, which get the batch axes of simulated drops."""
        given, truths = items
        axes: Any = (slice(None), *[None] * (1 if isinstance(given, Slot) else 2))
        truths = {name: truth[axes] for name, truth in truths.items()}
        return cls.of("files", given[axes], truths, torch.ones(len(given)), linear)

    def to(self, device: torch.device) -> "Batch":
        tensors: dict[str, Any] = {
            k: v.to(device) for k, v in self._asdict().items() if isinstance(v, Tensor)
        }
        truths = {name: truth.to(device) for name, truth in self.truths.items()}
        return self._replace(observation=self.observation.to(device), truths=truths, **tensors)


def on_data(signal: Tensor, observation: Observation | Slot) -> Tensor:
    """An estimate's signal, or its trace, with the axes of `Batch.signal`."""
    if isinstance(observation, Slot):
        return signal[..., observation.frame.allocation.any(-1), :].unsqueeze(-3)
    return signal


class StepData(LightningDataModule):
    """A step's data depend on the seed, the rank and the step alone, so there is no state."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.linear = BussgangLMMSE()  # the yardstick of the loss nmse

    def step(self, rank: int, step: int) -> list[Batch]:
        """The sub-batches of one training step."""
        raise NotImplementedError

    def validation_batches(self) -> Iterator[Batch]:
        """The same on every rank, and at every call."""
        raise NotImplementedError

    def train_dataloader(self) -> "_Loader":
        def remaining_steps() -> Iterator[list[Batch]]:
            assert self.trainer is not None
            for step in range(self.trainer.global_step, self.settings.steps):
                yield self.step(self.trainer.global_rank, step)

        return _Loader(remaining_steps)

    def val_dataloader(self) -> "_Loader":
        return _Loader(self.validation_batches)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch.to(device) if isinstance(batch, Batch) else [sub.to(device) for sub in batch]


class UplinkData(StepData):
    """Fresh drops for every step, and fixed ones for validation."""

    TRUTHS = ("clean_signal", "sent_bits")

    def __init__(self, mix: Mix, settings: Settings, slots: SlotSettings | None = None) -> None:
        super().__init__(settings)
        self.mix, self.slots = mix, slots
        if slots is not None:
            self.slot_mix = Mix.of_slots(slots.mix, slots.importance)

    def step(self, rank: int, step: int) -> list[Batch]:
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
        """Each part of the mixes by its share, and at least once."""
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

    def validation_batches(self) -> Iterator[Batch]:
        return iter(self.validation)


@torch.no_grad()
def _draw(mix: Mix, part: str, paper_drops: int, stream: Stream, linear: BussgangLMMSE) -> Batch:
    simulator = mix.simulator(part, stream.rng)
    count = drops_for(simulator.scenario, paper_drops)
    if mix.kind is SlotScenario:
        slots = simulator.draw_slots(count, stream)
        truths = {"clean_signal": slots.spectrum, "sent_bits": slots.sent_bits}
        return Batch.of(part, slots.observe(), truths, slots.weight, linear)
    drops = simulator.draw(count, stream)
    return Batch.of(part, drops.observe(), {"clean_signal": drops.signal}, drops.weight, linear)


class _Loader:
    """In place of a DataLoader, which would draw a seed from the global random state."""

    def __init__(self, batches: Callable[[], Iterator[Any]]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Any]:
        return self.batches()
