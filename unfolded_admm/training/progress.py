"""What a user sees of a training: one progress bar, and TensorBoard's curves."""

from typing import Any

from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from unfolded_admm.training.validation import SHALLOW, Scores


def describe(scores: Scores) -> str:
    if "nmse_db" not in scores:
        return f"loss {scores['loss']:.4f}"
    shallow = scores.get("shallow_nmse_db", scores["nmse_db"])
    worst = scores["worst_drop_over_lmmse_db"]
    return (
        f"NMSE {scores['nmse_db']:.2f} dB (classical {scores['classical_nmse_db']:.2f} dB), "
        + f"at {SHALLOW} layers {shallow:.2f} dB, " * (shallow != scores["nmse_db"])
        + f"loss {scores['loss']:.3f}, worst drop {abs(worst):.1f} dB "
        + f"{'better' if worst < 0 else 'worse'} than LMMSE"
    )


class Progress(Callback):
    """Counts steps across resumptions, which Lightning's own bar counts from zero."""

    def __init__(self) -> None:
        self.bar = tqdm(disable=True)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = tqdm(
            desc="Training",
            initial=trainer.global_step,
            total=module.settings.steps,
            unit="step",
            mininterval=1,
            smoothing=0.02,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *args: Any) -> None:
        values = {
            "train/loss": outputs["loss"].item(),
            "train/lr": trainer.optimizers[0].param_groups[0]["lr"],
            "train/gradient_norm": module.gradient_norm,
            "train/skipped_steps": module.skipped_steps,
        }
        _log(trainer, values)
        self.bar.set_postfix(loss=f"{values['train/loss']:.2f}", refresh=False)
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        for group, scores in module.scores.items():
            shown = [key for key in scores if group == "validation" or key == "loss"]
            _log(trainer, {f"{group}/{key}": scores[key] for key in shown})
            step = f"step {trainer.global_step}, " if trainer.state.fn == "fit" else ""
            if group == "validation" or not step:
                tqdm.write(f"{step}{group}: {describe(scores)}")
        for logger in trainer.loggers:
            logger.experiment.flush()  # type: ignore[attr-defined]

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.bar.close()


def _log(trainer: Trainer, values: dict[str, float]) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(values, trainer.global_step)
