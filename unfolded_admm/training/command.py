"""`python train.py` and `unfolded-admm train`."""

import re
import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from unfolded_admm import configuration
from unfolded_admm.command_line import path_override
from unfolded_admm.training import stages
from unfolded_admm.training.run import say

# Overrides that an evaluation takes too: the channel's, and the scenario's that are not choices.
_FIXED_SETTING = re.compile(r"\+*channel[.=]|scenario(\.\w+)?=[^\[{]")


def main(argv: list[str] | None = None) -> None:
    configuration.run(_task, "train", argv)


def _task(config: DictConfig) -> None:
    hydra = HydraConfig.get()
    directory, overrides = Path(hydra.runtime.output_dir), list(hydra.overrides.task)
    changes = [text for text in overrides if text.lstrip("+~").startswith("model.")]
    if config.init is not None and changes:
        raise ValueError(
            f"init brings its own architecture, so {changes[0]} cannot apply. Drop one."
        )
    try:
        model = stages.train(config, directory, partial(compose, "train"))
    except (KeyboardInterrupt, SystemExit):  # Lightning turns Ctrl-C and SIGTERM into the second
        kept = [text for text in overrides if not text.startswith("output_dir=")]
        resume = _command(
            "train", *_config_flags(hydra), *kept, path_override("output_dir", directory)
        )
        say(f"\nInterrupted. To resume, run\n  {resume}")
        raise SystemExit(130) from None
    if model is not None:
        say(f"Model: {model}")
        if (directory / "tensorboard").exists():
            say(f"Curves: tensorboard --logdir {shlex.quote(str(directory))}")
        setting = [text for text in overrides if _FIXED_SETTING.match(text)]
        on_slots = config.get("channel_estimator") or config.get("link")
        setting = ["experiment=slots"] if on_slots else setting
        if config.get("data"):
            flags = [text for text in overrides if re.match(r"\+*data\.", text)]
            setting = ["data=files", *flags, "split=validation"]
        modules = [*config.get("imports", []), config.model._target_.rpartition(".")[0]]
        if own := [name for name in dict.fromkeys(modules) if not name.startswith("unfolded_admm")]:
            setting.append(f"imports=[{','.join(own)}]")
        flags = _config_flags(hydra, primary=False) if setting else []
        evaluate = _command("evaluate", *flags, path_override("checkpoint", model), *setting)
        say(f"To evaluate it, run\n  {evaluate}")


def _config_flags(hydra: Any, primary: bool = True) -> list[str]:
    """Those that said where the configs lie, which Hydra does not count among the overrides."""
    paths = {s.provider: s.path for s in hydra.runtime.config_sources}
    flags = ["--config-dir", paths["command-line"]] if "command-line" in paths else []
    if primary and Path(paths["main"]) != configuration.CONF_DIR:
        flags += ["--config-path", paths["main"]]
    if primary and hydra.job.config_name != "train":
        flags += ["--config-name", hydra.job.config_name]
    return flags + [text for text in hydra.overrides.hydra if "hydra.searchpath" in text]


def _command(name: str, *arguments: str) -> str:
    """A line for the shell, in the form in which this command was called."""
    script = Path(sys.argv[0])
    if script.name == "train.py":
        return shlex.join(["python", str(script.with_name(f"{name}.py")), *arguments])
    return shlex.join(["unfolded-admm", name, *arguments])
