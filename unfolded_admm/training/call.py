"""`ua.train`: the training command as one Python call."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from torch import nn

from unfolded_admm import configuration
from unfolded_admm.storage.loading import import_modules, load
from unfolded_admm.training import stages
from unfolded_admm.training.overrides import as_overrides


def train(*overrides: str, **keys: Any) -> nn.Module:
    """Train as `train.py` does, and give the best model, as `load` would.

        model = ua.train("model.layers=3", data="files", loss="bits", **{"data.path": "site"})
        model = ua.train(init=model, loss=my_loss, data={"path": "site"}, steps=60)

    Args:
        overrides: the command's arguments, as text.
        keys: the same as keywords, where a dict sets the keys of a group. `init` may also be a
            model, of which a copy is trained, and `loss` a function.
    """
    if isinstance(keys.get("model"), nn.Module):
        raise ValueError("model names an architecture. Pass a model to train further as init.")
    start = keys.pop("init") if isinstance(keys.get("init"), nn.Module) else None
    loss = keys.pop("loss") if callable(keys.get("loss")) else None
    for key, value in keys.items():
        if isinstance(value, nn.Module | type):
            raise ValueError(
                f"{key} is an object, which a config cannot hold. Pass its name, or put it into "
                "a model and pass that model as init."
            )
    if isinstance(keys.get("data"), Mapping):
        overrides = ("data=files", *overrides)
    try:
        config = configuration.compose("train", [*overrides, *as_overrides(keys)])
    except HydraException as error:
        raise ValueError(str(error).partition("Config search path")[0].strip()) from None
    import_modules(configuration.plain(config.imports))
    directory = Path(str(config.output_dir)).expanduser()
    compose = partial(configuration.compose, "train")
    if (model := stages.train(config, directory, compose, start, loss)) is None:
        raise ValueError("The run left no model: it has nothing to learn, or was stopped early.")
    return load(model)
