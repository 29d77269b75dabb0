"""A recipe of several trainings, each of which starts from the model of the one before it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from torch import Tensor, nn

from unfolded_admm.configuration import defaults
from unfolded_admm.storage.archives import read_archive
from unfolded_admm.storage.loading import load
from unfolded_admm.storage.models import save
from unfolded_admm.training import run
from unfolded_admm.training.checkpoints import RunFiles
from unfolded_admm.training.overrides import as_overrides
from unfolded_admm.training.start import checked_values

Compose = Callable[[list[str]], DictConfig]

_OF_THE_FIRST = ("model", "init")
_READ = ("stages", "seed", "compiled", "imports", "output_dir", "recipe", "experiment")


def train(
    config: DictConfig,
    directory: Path,
    compose: Compose,
    start: nn.Module | None = None,
    own_loss: Callable[..., Tensor] | None = None,
) -> Path | None:
    """As `run.train`, to which a config without `stages` goes as it is.

    Each stage has a directory of its own, in which it resumes, or is found to have finished.
    """
    if config.get("stages") is None:
        return run.train(config, directory, start=start, own_loss=own_loss)
    values = checked_values(config) | ({"loss": "of your own"} if own_loss else {})
    _check(values)
    stages = {name: keys for name, keys in values["stages"].items() if keys is not None}
    configs = {name: compose(as_overrides(keys)) for name, keys in stages.items()}
    model_file, model = directory / "model.pt", start
    if model_file.exists() and not all((directory / name).is_dir() for name in stages):
        raise ValueError(f"{directory} holds another training. Choose another output_dir.")

    for number, (name, stage) in enumerate(configs.items(), 1):
        run.say(f"\nStage {number} of {len(stages)}: {name}")
        stage.seed += values["seed"]
        stage.imports = values["imports"]
        if stage.learn not in run.WITHOUT_STEPS:
            stage.compiled = values["compiled"]
        if number == 1:
            stage.model, stage.init = values["model"], values["init"]
        if stage.learn in run.WITHOUT_STEPS and RunFiles(directory / name).model.exists():
            run.say("It has already finished, and is not repeated.")
        else:
            run.train(stage, directory / name, start=model)
        if (model := _final_model(stage, directory / name)) is None:
            return None
    if not model_file.exists():
        save(model, model_file)
    return model_file


def _check(values: dict[str, Any]) -> None:
    stages = values["stages"]
    keys = stages.values() if isinstance(stages, dict) else [0]
    if not any(keys) or not all(isinstance(own, dict | None) for own in keys):
        raise ValueError(
            f"stages is {stages!r:.80}. Give each stage a name, and under it the keys of its "
            "training, as conf/recipe/shipped.yaml does."
        )
    usual = defaults("train")
    for key in sorted(usual.keys() - {*_READ, *_OF_THE_FIRST}):
        if values.get(key) != usual[key]:
            raise ValueError(
                f"{key} is set for each stage, and not for a whole recipe of stages. Write "
                f"+stages.NAME.{key}=..., with a NAME from {', '.join(stages)}."
            )


def _final_model(stage: DictConfig, directory: Path) -> nn.Module | None:
    """None if a limit has stopped the stage.

    It is the last model and not the best, since a few validation slots are too noisy to choose.
    """
    files = RunFiles(directory)
    if not files.checkpoint.exists():
        return load(files.model) if files.model.exists() else None
    finished = read_archive(files.checkpoint)["global_step"] >= stage.steps
    return load(files.checkpoint) if finished else None
