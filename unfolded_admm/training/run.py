"""One training, from a config to a directory of results."""

import dataclasses
import logging
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from omegaconf import DictConfig, OmegaConf
from torch import nn

from unfolded_admm.command_line import path_override
from unfolded_admm.configuration import instantiate, plain
from unfolded_admm.estimators import ModelMismatchWarning
from unfolded_admm.estimators.inputs.problem import Parts
from unfolded_admm.phy.checks import check_flag
from unfolded_admm.storage.atomic import atomic_path
from unfolded_admm.storage.loading import load
from unfolded_admm.storage.models import to_record
from unfolded_admm.training.checkpoints import RunFiles
from unfolded_admm.training.data import UplinkData
from unfolded_admm.training.migration import ADDED_TO_RECIPE, keep_stored_loss
from unfolded_admm.training.mix import Mix
from unfolded_admm.training.module import EstimatorTraining
from unfolded_admm.training.progress import Progress, describe
from unfolded_admm.training.settings import Settings, SlotSettings
from unfolded_admm.training.trainer import trainer_for
from unfolded_admm.training.validation import SHALLOW

# These change how a run is carried out, not what it computes, so a resumed run may change them.
_FREE_KEYS = ("output_dir", "trainer", "compiled", "checkpoint_every", "imports")

say = rank_zero_only(lambda text: print(text, flush=True))


def train(config: DictConfig, directory: Path, callbacks: Sequence[Callback] = ()) -> Path | None:
    """Train, or resume what lies in `directory`. Returns the best model's file, if one learns."""
    values = ADDED_TO_RECIPE | plain(config)  # a config of version 1 lacks these
    settings = Settings(**{key.name: values[key.name] for key in dataclasses.fields(Settings)})
    mix = Mix(values["scenario"], values["channel"], values["mix"], values["importance"])
    files = RunFiles(directory)
    with _quiet_lightning(), _no_denormals():
        trainer = trainer_for(
            values["trainer"], settings, [Progress(), files, *callbacks], directory
        )
        recipe = {key: value for key, value in values.items() if key not in _FREE_KEYS}
        recipe["processes"] = trainer.world_size
        earlier, recipe = files.earlier_run(recipe)
        estimator = _estimator(config, files.checkpoint if earlier else None)
        data = UplinkData(mix, settings, _slot_settings(recipe["slots"], estimator))
        keep_stored_loss(estimator, data.linear)
        for key in ("channel_estimator", "link"):
            if config.get(key) is not None and data.slots is None:
                raise ValueError(
                    f"{key} is set, but this training draws no slots, so it would not be "
                    "used. Leave out slots=none, and train model=unfolded."
                )
        module = EstimatorTraining(estimator, settings, recipe, data.slots)
        done = earlier["global_step"] if earlier else 0
        if done < settings.steps:
            _ = data.validation  # a channel that does not fit the scenario fails here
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
            _write_config(values, directory / "config.yaml")
            say(f"Training {sum(p.numel() for p in estimator.parameters())} weights in {directory}")
            trainer.fit(module, datamodule=data)
        elif done < settings.steps:
            say(f"Resuming {directory} after step {done} of {settings.steps}")
            trainer.fit(module, datamodule=data, ckpt_path=files.checkpoint, weights_only=True)
        else:
            say(f"The training in {directory} has already finished.")
            module.on_load_checkpoint(earlier)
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
    _conclude(module)
    return files.model


def _estimator(config: DictConfig, checkpoint: Path | None) -> nn.Module:
    check_flag("compiled", config.compiled)
    estimator: Any
    if checkpoint is not None:
        estimator = load(checkpoint)
    elif config.init is not None:
        estimator = load(str(config.init))
        if not list(estimator.parameters()):
            raise ValueError(
                f"init {config.init!r} has no weights to start from. "
                "Use unfolded, or the path of a trained model or a checkpoint."
            )
    else:
        estimator = instantiate(config.model)
    if (channel := config.get("channel_estimator")) is not None:
        estimator.use_channel(channel)
    for role in Parts._fields:
        if (spec := config.get(role)) is not None:
            spec = OmegaConf.to_container(spec, resolve=True) if OmegaConf.is_config(spec) else spec
            estimator.use_parts(**{role: spec})
    if (guard := config.get("guard")) is not None:
        if not hasattr(estimator, "guard"):
            raise ValueError(f"{type(estimator).__name__} has no guard. Leave guard at null.")
        estimator.guard = guard
    if list(estimator.parameters()):
        to_record(estimator)  # a model that cannot be saved should fail before it is trained
    estimator.compiled = config.compiled
    return estimator.float().train().requires_grad_(True)


def _slot_settings(values: Any, estimator: nn.Module) -> SlotSettings | None:
    """Only the default model and its subclasses have values for slots."""
    if not values or values.get("mix") is None or not hasattr(estimator, "for_slots"):
        return None
    try:
        return SlotSettings(**values)
    except TypeError as error:
        raise ValueError(f"slots is malformed: {error}. See conf/slots/default.yaml.") from None


def _wait_for_a_later_name(directory: Path) -> None:
    """TensorBoard reads event files by name, which orders them only to the second."""
    seconds = [path.name.split(".")[3] for path in directory.glob("events.out.tfevents.*.*")]
    newest = max((int(second) for second in seconds if second.isdigit()), default=0)
    time.sleep(min(max(newest + 1.01 - time.time(), 0), 1.01))


def _conclude(module: EstimatorTraining) -> None:
    if module.best is None:
        raise ValueError("No validation gave a finite loss. Lower lr, or check the channel.")
    if module.skipped_steps:
        say(f"{module.skipped_steps} steps were skipped because their gradient was not finite.")
    say(f"Best at step {module.best['step']}: {describe(module.best['scores']['validation'])}")
    for group, first in (module.first or {}).items():
        best = module.best["scores"][group]
        full, shallow = (first[key] - best[key] for key in ("nmse_db", "shallow_nmse_db"))
        early = f", and {shallow:.2f} dB at {SHALLOW} layers" * (shallow != full)
        say(f"Gain over the start, {group}: {full:.2f} dB{early}")


@rank_zero_only
def _write_config(values: dict[str, Any], path: Path) -> None:
    with atomic_path(path) as temporary:
        OmegaConf.save(values, temporary)


@contextmanager
def _no_denormals() -> Iterator[None]:
    """The gradients of decided symbols underflow, which makes a CPU several times slower."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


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
            warnings.simplefilter("ignore", ModelMismatchWarning)  # the mix holds wrong models
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
