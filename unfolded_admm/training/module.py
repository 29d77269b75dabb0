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
from unfolded_admm.training.loss import Loss, layered_loss, mean_error, over_layers
from unfolded_admm.training.migration import migrate_optimizer
from unfolded_admm.training.own_code import own_code
from unfolded_admm.training.settings import Settings, SlotSettings
from unfolded_admm.training.validation import SHALLOW, Row, Scores, curves_of, kind_of, summarise


class EstimatorTraining(LightningModule):
    """Trains `estimator`, or only validates it. `recipe` is what a resumed run must repeat."""

    def __init__(
        self,
        estimator: Any,
        settings: Settings,
        recipe: dict[str, Any],
        slots: SlotSettings | None,
        loss: Loss,
    ) -> None:
        super().__init__()
        self.estimator, self.loss = estimator, loss
        self.settings, self.recipe, self.slots = settings, recipe, slots
        self.own_code = own_code(estimator, loss)
        self.classical = ClassicalADMM()
        self.classical.compiled = estimator.compiled
        self.skipped_steps = 0
        self.scores: dict[str, Scores] = {}  # of the latest validation
        self.best: dict[str, Any] | None = None  # step, scores and model at the lowest loss
        self.first: dict[str, Scores] | None = None  # the scores before any step
        self.first_curves: dict[str, Any] | None = None  # and its score and values by layer
        self._rows: list[Row] = []
        self._classical_db: dict[int, float] = {}

    def training_step(self, sub_batches: list[Batch], index: int) -> Tensor:
        for batch in sub_batches:
            self._widen(coverage(batch.observation))
        loss = torch.stack([self._training_loss(batch) for batch in sub_batches]).mean()
        if not (loss.requires_grad or self.recipe.get("learn")):
            raise ValueError(
                f"The loss {self.loss.name} reaches none of the model's weights. Compute it from "
                "the estimate with PyTorch's functions, without detach or NumPy."
            )
        # DDP waits for a gradient of every weight, and a step may meet no amplifier that distorts.
        if self.trainer.world_size > 1 or not loss.requires_grad:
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
        scores: Scores = {}
        by_depth: list[float] = []
        if batch.signal is not None:
            scores, by_depth = self._nmse_scores(batch, index)
        if not self.loss.is_nmse:
            by_depth = self._by_layer(batch, None).tolist()
            scores["loss"] = over_layers(torch.tensor(by_depth), self._earlier_weight(batch)).item()
        self._rows.append(Row(batch.part, kind_of(batch.observation), scores, by_depth))

    def on_validation_epoch_end(self) -> None:
        self.scores = summarise([(row.part, row.scores) for row in self._rows])
        if self.trainer.state.fn != "fit":
            return
        layer_values = getattr(self.estimator, "layer_values", dict)
        values = {k: v.cpu() for k, v in layer_values().items()}
        curves = {"by_depth": curves_of(self._rows), "layer_values": values}
        if not self.global_step:
            self.first, self.first_curves = self.scores, curves
        loss = self.scores["validation"]["loss"]
        model = self._record()
        if loss < (math.inf if self.best is None else self.best["scores"]["validation"]["loss"]):
            self.best = {"step": self.global_step, "scores": self.scores, "model": model, **curves}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {
            **header(CHECKPOINT_FORMAT),
            "model": self._record(),
            "recipe": self.recipe,
            "own_code": self.own_code,
            "best": self.best,
            "first": self.first,
            "first_curves": self.first_curves,
            "skipped_steps": self.skipped_steps,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint[CHECKPOINT_KEY]
        self.best, self.skipped_steps = ours["best"], ours["skipped_steps"]
        self.first, self.first_curves = ours.get("first"), ours.get("first_curves")
        checkpoint.get("callbacks", {}).pop("Timer", None)  # max_time counts from this start
        if ours["version"] == 1:
            migrate_optimizer(checkpoint, self.estimator)

    def _training_loss(self, batch: Batch) -> Tensor:
        depth = self._depth(batch)
        if not self.loss.is_nmse:
            return over_layers(self._by_layer(batch, depth), self._earlier_weight(batch))
        return self._nmse_loss(self._trace(batch, depth), batch)[0]

    def _trace(self, batch: Batch, depth: int | None = None) -> Tensor:
        """The signal after each layer. An estimator without layers counts as one."""
        given = batch.observation
        if hasattr(self.estimator, "trace"):
            return on_data(self.estimator.trace(given, *filter(None, [depth])), given)
        return on_data(self.estimator(given).signal[None], given)

    def _depth(self, batch: Batch) -> int | None:
        """Most slots pass only the first layers, where training gains most, which saves time."""
        slots = self.slots if isinstance(batch.observation, Slot) else None
        if getattr(type(self.estimator), "trace", None) is not Unrolled.trace:
            slots = None  # a subclass's trace may take no depth
        if slots and slots.depth and self.global_step // slots.every % slots.full_depth_every:
            return min(slots.depth, self.estimator.layers)
        return None

    def _by_layer(self, batch: Batch, depth: int | None) -> Tensor:
        given = batch.observation
        if self.loss.is_samples or not isinstance(self.estimator, Unrolled):
            with torch.set_grad_enabled(torch.is_grad_enabled() and not self.loss.is_samples):
                estimates = iter([self.estimator(given)])
        else:
            estimates = self.estimator.estimates(given, depth)
        return torch.stack([self.loss(estimate, given, batch.truths) for estimate in estimates])

    def _nmse_loss(self, trace: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """And each drop's error after the last layer, over that of LMMSE."""
        assert batch.signal is not None
        assert batch.lmmse_error is not None
        errors = mean_error(trace, batch.signal, batch.observation)
        weights = self._earlier_weight(batch), self.settings.per_drop_weight
        return layered_loss(errors, batch.lmmse_error, *weights), errors[-1] / batch.lmmse_error

    def _nmse_scores(self, batch: Batch, index: int) -> tuple[Scores, list[float]]:
        given, signal = batch.observation, batch.signal
        assert signal is not None
        trace = self._trace(batch)
        if index not in self._classical_db:
            classical = on_data(self.classical(given).signal, given)
            self._classical_db[index] = nmse_db(classical, signal, batch.weight)
        loss, excess = self._nmse_loss(trace, batch)
        by_depth = [nmse_db(estimate, signal, batch.weight) for estimate in trace]
        worst = excess.nan_to_num(math.inf, math.inf).max()
        return {
            "loss": loss.item(),
            "nmse_db": by_depth[-1],
            "shallow_nmse_db": by_depth[:SHALLOW][-1],
            "classical_nmse_db": self._classical_db[index],
            "worst_drop_over_lmmse_db": 10 * worst.log10().item(),
        }, by_depth

    def _earlier_weight(self, batch: Batch) -> float:
        of_slots = self.slots.earlier_layers_weight if self.slots else None
        if isinstance(batch.observation, Slot) and of_slots is not None:
            return of_slots
        return self.settings.earlier_layers_weight

    def _widen(self, seen: dict[str, Any] | None) -> None:
        self.estimator.trained_on = union(getattr(self.estimator, "trained_on", None), seen)

    def _record(self) -> dict[str, Any]:
        """The model as it stands, with what any rank has seen. Every rank must call this."""
        if self.trainer.world_size > 1:
            by_rank: list[Any] = [None] * self.trainer.world_size
            own = getattr(self.estimator, "trained_on", None)
            torch.distributed.all_gather_object(by_rank, own)
            for seen in by_rank:
                self._widen(seen)
        return to_record(self.estimator)
