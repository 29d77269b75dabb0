"""A run's files: the last checkpoint to resume from, and the best model."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfolded_admm.storage.archives import foreign, read_archive, write_archive
from unfolded_admm.storage.models import CHECKPOINT_FORMAT, CHECKPOINT_KEY, versioned
from unfolded_admm.training.migration import as_begun


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, so that a kill cannot leave half a checkpoint."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        write_archive(checkpoint, path)


class RunFiles(Callback):
    """Keeps `model.pt` and `checkpoints/last.ckpt` in a directory up to date."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.model = directory / "model.pt"
        self.checkpoint = directory / "checkpoints" / "last.ckpt"
        self._written_step: int | None = None

    def earlier_run(self, recipe: dict[str, Any]) -> tuple[dict[str, Any] | None, dict[str, Any]]:
        """The checkpoint that lies here, if any, and the recipe to go on with."""
        if not self.checkpoint.exists():
            if self.model.exists():
                raise ValueError(
                    f"{self.model} exists, with no checkpoint to resume from. "
                    "Choose another output_dir; init=PATH starts from that model."
                )
            return None, recipe
        checkpoint = read_archive(self.checkpoint)
        if not isinstance(checkpoint, dict):
            raise foreign(self.checkpoint)
        ours = versioned(checkpoint.get(CHECKPOINT_KEY), CHECKPOINT_FORMAT, self.checkpoint)
        return checkpoint, as_begun(ours.setdefault("recipe", {}), ours["version"], recipe)

    def check_recipe(self, checkpoint: dict[str, Any] | None, recipe: dict[str, Any]) -> None:
        """A run of another recipe is never overwritten."""
        if checkpoint and (change := _first_change(checkpoint[CHECKPOINT_KEY]["recipe"], recipe)):
            change = "other files" if change.startswith("data.path") else change
            raise ValueError(
                f"{self.directory} holds a training with {change}. Repeat its settings to resume "
                "it, or choose another output_dir; init=PATH starts from its model."
            )

    def check_code(self, checkpoint: dict[str, Any] | None, digests: dict[str, str]) -> None:
        """The checkpoint of an earlier release has no digests, and passes."""
        stored = checkpoint[CHECKPOINT_KEY].get("own_code", {}) if checkpoint else {}
        if edited := [name for name, old in stored.items() if digests.get(name, old) != old]:
            raise ValueError(
                f"{self.directory} holds a training with other code in {edited[0]}. Choose "
                "another output_dir to train anew; init=PATH starts from its model."
            )

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        step, settings = trainer.global_step, module.settings
        due = step in (1, trainer.max_steps) or step % settings.checkpoint_every == 0
        # A run that resumed between a step and its validation would skip that validation.
        if due and not settings.validates_after(step):
            self._save(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.global_step:
            self._save(trainer, module)

    def _save(self, trainer: Trainer, module: Any) -> None:
        # Whenever a kill comes, the model is never older than the checkpoint, nor there without it.
        if self.checkpoint.exists():
            self.write_best(trainer, module.best)
        trainer.save_checkpoint(self.checkpoint, weights_only=False)
        self.write_best(trainer, module.best)

    def write_best(self, trainer: Trainer, best: dict[str, Any] | None) -> None:
        if trainer.is_global_zero and best is not None and best["step"] != self._written_step:
            write_archive(best["model"], self.model)
            self._written_step = best["step"]


def _first_change(old: Any, new: Any, name: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        changes = (_first_change(old.get(k), new.get(k), f"{name}.{k}") for k in old | new)
        return next(filter(None, changes), None)
    return None if old == new else f"{name[1:]}={old!r:.80}, not {new!r:.80}"
