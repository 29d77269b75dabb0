"""The LightningModule: one step, the optimiser, validation, and what a checkpoint keeps."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from unfolded_admm.estimators import ClassicalADMM
from unfolded_admm.estimators.diagnostics.coverage import coverage, union
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.metrics import nmse_db
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.models import CHECKPOINT_FORMAT, CHECKPOINT_KEY, header, to_record
from unfolded_admm.training.data import Batch, on_data
from unfolded_admm.training.loss import layered_loss, mean_error
from unfolded_admm.training.migration import migrate_optimizer
from unfolded_admm.training.settings import Settings, SlotSettings
from unfolded_admm.training.validation import SHALLOW, Scores, summarise


class EstimatorTraining(LightningModule):
    """Trains `estimator`, or only validates it. `recipe` is what a resumed run must repeat."""

    def __init__(
        self,
        estimator: Any,
        settings: Settings,
        recipe: dict[str, Any],
        slots: SlotSettings | None = None,
    ) -> None:
        super().__init__()
        self.estimator = estimator
        self.settings, self.recipe, self.slots = settings, recipe, slots
        self.classical = ClassicalADMM()
        self.classical.compiled = estimator.compiled
        self.skipped_steps = 0
        self.scores: dict[str, Scores] = {}  # of the latest validation
        self.best: dict[str, Any] | None = None  # step, scores and model at the lowest loss
        self.first: dict[str, Scores] | None = None  # the scores before any step
        self._rows: list[tuple[str, Scores]] = []
        self._classical_db: dict[int, float] = {}

    def training_step(self, sub_batches: list[Batch], index: int) -> Tensor:
        losses = []
        for batch in sub_batches:
            self._widen(coverage(batch.observation))
            trace = on_data(self._trace(batch), batch.observation)
            errors = mean_error(trace, batch.signal, batch.observation)
            losses.append(self._loss(errors, batch))
        loss = torch.stack(losses).mean()
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every weight
            loss = loss + 0 * sum(weight.sum() for weight in self.estimator.parameters())
        return loss

    def configure_optimizers(self) -> Any:
        adam = torch.optim.Adam(self.estimator.parameters(), self.settings.lr)
        # OneCycleLR divides by the length of each phase, so neither may be empty.
        rising = max(2, round(self.settings.warmup * self.settings.steps))
        total = max(self.settings.steps, rising + 1)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            adam, self.settings.lr, total_steps=total, pct_start=rising / total
        )
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        """The trainer's `gradient_clip_val` takes the place of `gradient_clip`."""
        weights = list(self.estimator.parameters())
        norm = nn.utils.get_total_norm([w.grad for w in weights if w.grad is not None])
        self.gradient_norm = norm.item()
        if not math.isfinite(self.gradient_norm):
            # Adam passes over weights without a gradient. All DDP ranks see the same norm.
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        elif gradient_clip_val is None:
            nn.utils.clip_grads_with_norm_(weights, self.settings.gradient_clip, norm)
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_train_batch_end(self, *args: Any) -> None:
        if self.global_step == self.settings.steps:
            self.trainer.should_stop = True  # which makes Lightning validate once more

    def on_validation_epoch_start(self) -> None:
        self._rows = []

    def validation_step(self, batch: Batch, index: int) -> None:
        if hasattr(self.estimator, "trace"):
            trace = self.estimator.trace(batch.observation)
        else:
            trace = self.estimator(batch.observation).signal[None]
        trace = on_data(trace, batch.observation)
        if index not in self._classical_db:
            classical = on_data(self.classical(batch.observation).signal, batch.observation)
            self._classical_db[index] = nmse_db(classical, batch.signal, batch.weight)
        errors = mean_error(trace, batch.signal, batch.observation)
        worst = (errors[-1] / batch.lmmse_error).nan_to_num(math.inf, math.inf).max()
        scores = {
            "loss": self._loss(errors, batch).item(),
            "nmse_db": nmse_db(trace[-1], batch.signal, batch.weight),
            "shallow_nmse_db": nmse_db(trace[:SHALLOW][-1], batch.signal, batch.weight),
            "classical_nmse_db": self._classical_db[index],
            "worst_drop_over_lmmse_db": 10 * worst.log10().item(),
        }
        self._rows.append((batch.part, scores))

    def on_validation_epoch_end(self) -> None:
        self.scores = summarise(self._rows)
        if self.trainer.state.fn != "fit":
            return
        self.first = self.first if self.global_step else self.scores
        loss = self.scores["validation"]["loss"]
        model = self._record()
        if loss < (math.inf if self.best is None else self.best["scores"]["validation"]["loss"]):
            self.best = {"step": self.global_step, "scores": self.scores, "model": model}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {
            **header(CHECKPOINT_FORMAT),
            "model": self._record(),
            "recipe": self.recipe,
            "best": self.best,
            "first": self.first,
            "skipped_steps": self.skipped_steps,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint[CHECKPOINT_KEY]
        self.best, self.skipped_steps = ours["best"], ours["skipped_steps"]
        self.first = ours.get("first")
        checkpoint.get("callbacks", {}).pop("Timer", None)  # max_time counts from this start
        if ours["version"] == 1:
            migrate_optimizer(checkpoint, self.estimator)

    def _trace(self, batch: Batch) -> Tensor:
        """Most slots pass only the first layers, where training gains most, which saves time."""
        slots = self.slots if isinstance(batch.observation, Slot) else None
        if type(self.estimator).trace is not Unrolled.trace:  # a subclass's may take no depth
            slots = None
        if slots and slots.depth and self.global_step // slots.every % slots.full_depth_every:
            return self.estimator.trace(batch.observation, slots.depth)
        return self.estimator.trace(batch.observation)

    def _loss(self, errors: Tensor, batch: Batch) -> Tensor:
        weight = self.settings.earlier_layers_weight
        of_slots = self.slots.earlier_layers_weight if self.slots else None
        if isinstance(batch.observation, Slot) and of_slots is not None:
            weight = of_slots
        return layered_loss(errors, batch.lmmse_error, weight, self.settings.per_drop_weight)

    def _widen(self, seen: dict[str, Any] | None) -> None:
        self.estimator.trained_on = union(self.estimator.trained_on, seen)

    def _record(self) -> dict[str, Any]:
        """The model as it stands, with what any rank has seen. Every rank must call this."""
        if self.trainer.world_size > 1:
            by_rank: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(by_rank, self.estimator.trained_on)
            for seen in by_rank:
                self._widen(seen)
        return to_record(self.estimator)
