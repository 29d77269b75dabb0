"""A recipe of several trainings, each of which starts from the model of the one before it."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from torch import Tensor, nn

from unfolded_admm.configuration import defaults, plain
from unfolded_admm.storage.archives import read_archive
from unfolded_admm.storage.atomic import atomic_path
from unfolded_admm.storage.loading import load
from unfolded_admm.storage.models import save
from unfolded_admm.training import run
from unfolded_admm.training.checkpoints import RunFiles
from unfolded_admm.training.overrides import as_overrides
from unfolded_admm.training.start import checked_values

Compose = Callable[[list[str]], DictConfig]

_OF_THE_FIRST = ("model", "init")
_OF_STEPS = ("compiled", "checkpoint_every", "trainer")
_READ = ("stages", "seed", "imports", "output_dir", "recipe", "experiment")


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
    values = checked_values(config)
    if own_loss is not None:
        values["loss"] = own_loss
    _check(values)
    stages = {name: keys for name, keys in values["stages"].items() if keys is not None}
    configs = {name: compose(as_overrides(keys)) for name, keys in stages.items()}
    model_file, model = directory / "model.pt", start
    if model_file.exists() and not all((directory / name).is_dir() for name in stages):
        raise ValueError(f"{directory} holds another training. Choose another output_dir.")

    changed = {k: values.get(k) for k, usual in defaults("train").items() if values.get(k) != usual}
    for number, (name, stage) in enumerate(configs.items(), 1):
        run.say(f"\nStage {number} of {len(stages)}: {name}")
        stage.seed += values["seed"]
        has_steps = stage.learn not in run.WITHOUT_STEPS
        for key in ("imports", *_OF_THE_FIRST * (number == 1), *_OF_STEPS * has_steps):
            if key in changed:
                stage[key] = changed[key]
        if has_steps or not _has_finished(stage, directory / name, model):
            run.train(stage, directory / name, start=model)
        if (model := _final_model(stage, directory / name)) is None:
            return None
    assert model is not None
    if not model_file.exists():
        save(model, model_file)
    elif _digest(load(model_file)) != _digest(model):
        raise ValueError(
            f"{model_file} came from other stages. Move it away, and repeat the command."
        )
    return model_file


def _has_finished(stage: DictConfig, directory: Path, start: nn.Module | None) -> bool:
    """A stage without steps has no checkpoint, so a digest says what its model was made from."""
    record = directory.with_name(f"{directory.name}.digest")
    digest = _digest(start, plain(stage) | {"output_dir": None})  # its default holds the time
    if not RunFiles(directory).model.exists():
        directory.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(record) as temporary:
            temporary.write_text(digest, encoding="ascii")
        return False
    if not record.exists() or record.read_text(encoding="ascii") != digest:
        raise ValueError(
            f"{directory} was trained with other keys or from another model. Move it away, or "
            "choose another output_dir."
        )
    run.say("It has already finished, and is not repeated.")
    return True


def _digest(model: nn.Module | None, keys: object = None) -> str:
    weights = {} if model is None else {k: w.tolist() for k, w in model.state_dict().items()}
    return hashlib.sha256(repr((sorted(weights.items()), keys)).encode()).hexdigest()


def _check(values: dict[str, Any]) -> None:
    stages = values["stages"]
    keys = stages.values() if isinstance(stages, dict) else [0]
    if not any(keys) or not all(isinstance(own, dict | None) for own in keys):
        raise ValueError(
            f"stages is {stages!r:.80}. Give each stage a name, and under it the keys of its "
            "training, as conf/recipe/shipped.yaml does."
        )
    usual = defaults("train")
    for key in sorted(usual.keys() - {*_READ, *_OF_THE_FIRST, *_OF_STEPS}):
        if values.get(key) != usual[key]:
            raise ValueError(
                f"{key} is set for each stage, and not for a whole recipe of stages. Write "
                f"++stages.NAME.{key}=..., with a NAME from {', '.join(stages)}."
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
