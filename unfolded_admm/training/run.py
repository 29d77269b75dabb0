"""One training, from a config to a directory of results."""

import dataclasses
import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from matplotlib.image import imread
from omegaconf import DictConfig, OmegaConf
from torch import Tensor, nn

from unfolded_admm.captures.collection import Collection
from unfolded_admm.command_line import path_override
from unfolded_admm.estimators import ModelMismatchWarning, OutsideTrainingWarning, RadioWarning
from unfolded_admm.estimators.runtime.threads import denormals_flushed
from unfolded_admm.phy.checks import check_keys
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.plotting.style import save_figure
from unfolded_admm.storage.atomic import atomic_path, lacks_room
from unfolded_admm.training import llrs, radio, report
from unfolded_admm.training.checkpoints import RunFiles
from unfolded_admm.training.data import StepData, UplinkData
from unfolded_admm.training.files import FileData
from unfolded_admm.training.loss import Loss
from unfolded_admm.training.migration import FORMER_DEFAULTS, keep_stored_loss
from unfolded_admm.training.mix import Mix
from unfolded_admm.training.module import EstimatorTraining
from unfolded_admm.training.progress import Progress, describe
from unfolded_admm.training.settings import Settings, SlotSettings
from unfolded_admm.training.start import (
    check_loss_reads,
    checked_values,
    config_of,
    digest_of,
    estimator_for,
)
from unfolded_admm.training.trainer import trainer_for

# These change how a run is carried out, not what it computes, so a resumed run may change them.
_FREE_KEYS = ("output_dir", "trainer", "compiled", "checkpoint_every", "imports")

# These parts are fitted in one go, without Lightning and without checkpoints.
WITHOUT_STEPS: dict[str | None, Callable[..., Path]] = {"radio": radio.learn, "llrs": llrs.learn}

say = rank_zero_only(lambda text: print(text, flush=True))


@contextmanager
def _quiet_event_writer() -> Iterator[None]:
    """On a full disk, TensorBoard's thread prints a traceback, and hands the error on too."""
    usual = threading.excepthook

    def hook(failure: Any) -> None:
        logs = type(failure.thread).__module__.startswith("tensorboard.")
        if not (logs and lacks_room(failure.exc_value)):
            usual(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = usual


@_quiet_event_writer()
@own_precision()
def train(
    config: DictConfig,
    directory: Path,
    callbacks: Sequence[Callback] = (),
    start: nn.Module | None = None,
    own_loss: Callable[..., Tensor] | None = None,
) -> Path | None:
    """Train, or resume what lies in `directory`. Returns the best model's file, if one learns.

    `start` and `own_loss` stand for the keys `init` and `loss`, which can only hold text.
    """
    values = checked_values(config)
    if (learn := WITHOUT_STEPS.get(values.get("learn"))) is not None:
        return learn(values | ({"loss": "of your own"} if own_loss else {}), directory, start)
    loss, collection = Loss(own_loss or values["loss"]), None
    check_loss_reads(values, loss)
    recipe = {key: value for key, value in values.items() if key not in _FREE_KEYS}
    recipe |= {"loss": loss.name} | ({} if start is None else {"init": digest_of(start)})
    if values["data"]:
        collection = Collection(**values["data"], truths=loss.truths)
        recipe["data"] = values["data"] | {"path": collection.digest(), "frame": None}
    files = RunFiles(directory)
    # The gradients of decided symbols underflow, which makes a CPU several times slower.
    with _quiet_lightning(), denormals_flushed():
        earlier, recipe = files.earlier_run(recipe)
        values |= {key: recipe[key] for key in FORMER_DEFAULTS}
        settings = Settings(**{key.name: values[key.name] for key in dataclasses.fields(Settings)})
        trainer = trainer_for(
            values["trainer"], settings, [Progress(), files, *callbacks], directory
        )
        recipe["processes"] = trainer.world_size
        files.check_recipe(earlier, recipe)
        estimator = estimator_for(values, loss, files.checkpoint if earlier else None, start)
        data: StepData
        if collection is None:
            slots = _slot_settings(recipe, estimator, loss)
            mix = Mix(values["scenario"], values["channel"], values["mix"], values["importance"])
            data = UplinkData(mix, settings, slots)
        else:
            slots, data = None, FileData(collection, settings, loss)
            _check_slots_for_parts(recipe, data)
            say(data.summary())
            for caution in collection.cautions():
                say(f"warning: {caution}")
        keep_stored_loss(estimator, data.linear)
        module = EstimatorTraining(estimator, settings, recipe, slots, loss)
        files.check_code(earlier, module.own_code)
        done = earlier["global_step"] if earlier else 0
        if done < settings.steps:
            next(data.validation_batches())  # a channel that does not fit the scenario fails here
        # What a killed run logged after its last checkpoint is about to be logged again.
        _wait_for_a_later_name(directory / "tensorboard")
        trainer.logger = TensorBoardLogger(
            directory, "tensorboard", "", default_hp_metric=False, purge_step=done and done + 1
        )
        if not list(estimator.parameters()):
            say(f"This {type(estimator).__name__} has nothing to learn, so it is only validated.")
            trainer.validate(module, datamodule=data, verbose=False)
            return None
        if earlier is None:
            used = {"loss": loss.name, "init": recipe["init"]}
            if start is not None:
                used["model"] = config_of(estimator)
            _write_config(values | used, directory / "config.yaml")
            count = sum(weight.numel() for weight in estimator.parameters() if weight.requires_grad)
            say(f"Training {count} weights in {directory}")
            trainer.fit(module, datamodule=data)
        elif done < settings.steps:
            say(f"Resuming {directory} after step {done} of {settings.steps}")
            trainer.fit(module, datamodule=data, ckpt_path=files.checkpoint, weights_only=True)
        else:
            say(
                f"The training in {directory} has already finished, and is not repeated. "
                "To train anew, choose another output_dir."
            )
            module.on_load_checkpoint(earlier)
            if not files.model.exists():  # the disk filled up behind the checkpoint
                files.write_best(trainer, module.best)
            trainer.logger = None
    if done < settings.steps and trainer.global_step < settings.steps:
        limits = [
            f"trainer.{k}={v}"
            for k, v in values["trainer"].items()
            if k.startswith(("max_", "limit_"))
        ]
        say(
            f"Stopped after step {trainer.global_step} of {settings.steps}, by "
            f"{' or '.join(limits) or 'the trainer'}. To go on, repeat the command with "
            f"{path_override('output_dir', directory)}, and without a limit on the steps."
        )
        if not files.model.exists():
            return None
    _conclude(module, directory, trainer.logger)
    return files.model


def _slot_settings(recipe: dict[str, Any], estimator: nn.Module, loss: Loss) -> SlotSettings | None:
    """Only the default model and its subclasses have values for slots."""
    if unknown := [name for name in loss.truths if name not in UplinkData.TRUTHS]:
        raise ValueError(
            f"The loss {loss.name} takes {unknown[0]}, but the simulator has only "
            f"{' and '.join(UplinkData.TRUTHS)}. Rename the argument, or use data=files."
        )
    values = recipe["slots"] or {}
    check_keys(values, [key.name for key in dataclasses.fields(SlotSettings)], "slots.")
    if values.get("mix") is None or not (hasattr(estimator, "for_slots") or loss.needs_slots):
        if keys := _parts_for_slots(recipe) + ["loss"] * loss.needs_slots:
            raise ValueError(
                f"{keys[0]} is set, but this training draws no slots, so it would not be used. "
                "Leave out slots=none, and train model=unfolded."
            )
        return None
    try:
        return SlotSettings(**values | ({"only": True} if loss.needs_slots else {}))
    except TypeError as error:
        raise ValueError(f"slots is malformed: {error}. See conf/slots/default.yaml.") from None


def _parts_for_slots(recipe: dict[str, Any]) -> list[str]:
    return [key for key in ("channel_estimator", "link") if recipe.get(key) is not None]


def _check_slots_for_parts(recipe: dict[str, Any], data: FileData) -> None:
    if not data.has_slots and (keys := _parts_for_slots(recipe)):
        raise ValueError(
            f"{keys[0]} is set, but the files hold no slots, so it would not be used. Leave it "
            "out, or train on slots."
        )


def _wait_for_a_later_name(directory: Path) -> None:
    """TensorBoard reads event files by name, which orders them only to the second."""
    seconds = [path.name.split(".")[3] for path in directory.glob("events.out.tfevents.*.*")]
    newest = max((int(second) for second in seconds if second.isdigit()), default=0)
    time.sleep(min(max(newest + 1.01 - time.time(), 0), 1.01))


@rank_zero_only
def _conclude(module: EstimatorTraining, directory: Path, logger: Any) -> None:
    """A run that had finished before has no `logger`, and keeps the figures that it has."""
    if (best := module.best) is None:
        raise ValueError("No validation gave a finite loss. Lower lr, or check the channel.")
    if module.skipped_steps:
        say(f"{module.skipped_steps} steps were skipped because their gradient was not finite.")
    say(f"Best at step {best['step']}: {describe(best['scores']['validation'])}")
    if (first := module.first_curves) is None:  # an earlier release began this run
        return
    name = module.loss.label
    curves = first["by_depth"], best["by_depth"]
    if any(len(curve) > 1 for curve in best["by_depth"].values()):
        say("That loss is a weighted mean over the layers.")
    say(f"\n{report.table(*curves, name, module.loss.is_nmse)}\n")
    figures = {
        "gain_by_depth": report.gain_figure(*curves, name),
        "learned_values": report.values_figure(first["layer_values"], best["layer_values"]),
    }
    for stem, figure in figures.items():
        png = directory / f"{stem}.png"
        if figure is not None and (logger or not png.exists()):
            save_figure(figure, directory / stem)
            say(f"Drew {png}")
        if figure is not None and logger:
            logger.experiment.add_image(stem, imread(png)[..., :3], best["step"], dataformats="HWC")
    if logger:
        logger.experiment.close()


@rank_zero_only
def _write_config(values: dict[str, Any], path: Path) -> None:
    with atomic_path(path) as temporary:
        OmegaConf.save(values, temporary)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips and device notes, and its own use of a name that torch deprecates."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            for kind in ModelMismatchWarning, RadioWarning:  # the mix holds wrong models and radios
                warnings.simplefilter("ignore", kind)
            warnings.simplefilter("ignore", OutsideTrainingWarning)  # it learns those inputs now
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
