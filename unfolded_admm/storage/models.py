"""The model file: an estimator as tensors and plain values. A checkpoint embeds one."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_admm.estimators.base import ESTIMATORS, NAMES, Estimator
from unfolded_admm.estimators.diagnostics import coverage
from unfolded_admm.estimators.parts.part import OURS, class_named
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.storage.archives import foreign, read_archive, write_archive
from unfolded_admm.version import __version__, check_format_version

MODEL_FORMAT, CHECKPOINT_FORMAT = "unfolded-admm model", "unfolded-admm checkpoint"
VERSIONS = {MODEL_FORMAT: 4, CHECKPOINT_FORMAT: 2}
CHECKPOINT_KEY = "unfolded_admm"  # our entry in a Lightning checkpoint
MAX_SIZE = 1000  # of any whole number in an architecture, such as layers


def save(estimator: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write an estimator to `path`, whole or not at all."""
    write_archive(to_record(estimator), path)


def read_model(path: Path) -> nn.Module:
    """The estimator in a model file or a checkpoint."""
    content = read_archive(path)
    if isinstance(content, dict) and CHECKPOINT_KEY in content:
        content = versioned(content[CHECKPOINT_KEY], CHECKPOINT_FORMAT, path).get("model")
    record = versioned(content, MODEL_FORMAT, path)
    if isinstance(name := record.get("estimator"), str) and name not in (*ESTIMATORS, "admm"):
        raise ValueError(
            f"{path} does not describe a model that is known here: it holds {name!r:.80}. Import "
            "the module that defines it first; commands take imports=[MODULE] or --import MODULE."
        )
    _check_parts_are_known(record)
    try:
        return _from_record(record)
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        raise ValueError(
            f"{path} does not describe a model that unfolded-admm {__version__} can build "
            f"({reason:.200}). If it holds a class of your own, give that class the parameters and"
            " arguments that it had. Otherwise save it again, or upgrade the package."
        ) from None


def _check_parts_are_known(record: dict[str, Any]) -> None:
    """Their own errors name the cure. A record that is malformed fails later."""

    def entries(table: Any) -> dict[Any, Any]:
        return table if isinstance(table, dict) else {}

    for name in entries(record.get("channel")).values():
        class_named("channel estimator", name)
    for specs in entries(record.get("parts")).values():
        for role, spec in entries(specs).items():
            if role in OURS:
                class_named(role, entries(spec).get("name"))


def header(name: str) -> dict[str, Any]:
    return {"format": name, "version": VERSIONS[name], "package_version": __version__}


def versioned(record: Any, name: str, path: Path) -> dict[str, Any]:
    """`record`, if it has the format `name` in a version that this package reads."""
    if not isinstance(record, dict) or record.get("format") != name:
        raise foreign(path)
    version = record.get("version")
    if type(version) is not int or version < 1:
        raise foreign(path)
    check_format_version(path, version, VERSIONS[name])
    return record


def to_record(estimator: nn.Module) -> dict[str, Any]:
    if not isinstance(estimator, Estimator):
        raise ValueError(
            f"estimator is of type {type(estimator).__name__}, but a model file holds only an "
            "unfolded_admm.estimators.Estimator. Derive your class from that, or from a subclass."
        )
    weights = {name: w.detach().cpu().clone() for name, w in estimator.state_dict().items()}
    architecture = _plain("architecture", estimator.architecture)
    _check_sizes(architecture)
    _check_weights(weights)
    record = {
        **header(MODEL_FORMAT),
        "estimator": estimator.registered_as,
        "architecture": architecture,
        "channel": {path: part.channel_estimator.name for path, part in _receivers(estimator)},
        "parts": {path: _plain("parts", part.part_specs()) for path, part in _receivers(estimator)},
        "amplifiers": [path for path, part in _receivers(estimator) if part.amplifiers_in_use],
        "weights": weights,
        "trained_on": _plain("trained_on", getattr(estimator, "trained_on", None)),
    }
    if estimator.registered_as not in NAMES or not estimator.runs_only_our_code():
        _check_rebuilds(record, type(estimator))
    return record


def _check_rebuilds(record: dict[str, Any], kind: type[Estimator]) -> None:
    """A user's class should fail when it is saved, not when the file is all that is left."""
    known = ESTIMATORS[kind.registered_as]
    if (known.__module__, known.__qualname__) != (kind.__module__, kind.__qualname__):
        raise ValueError(
            f"{kind} and {known} would be stored under one name. "
            f'Give one its own, as in class {kind.__name__}(..., name="mine").'
        )
    try:
        with torch.random.fork_rng(devices=[]):
            _from_record(record)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"{kind.__name__} cannot be built again from {record['architecture']} "
            f"({error!s:.200}). Pass its arguments by name, and make all weights in __init__."
        ) from None


@own_precision(weights=True)
def _from_record(record: dict[str, Any]) -> nn.Module:
    architecture, weights = record["architecture"], record["weights"]
    _check_sizes(architecture)
    # Version 1 had one name for the trainable and the classical mode. Its weights get their names
    # as they are loaded.
    name = "unfolded" if record["estimator"] == "admm" else record["estimator"]
    if record["version"] == 1 and name == "ep":
        architecture = architecture | {"guard": False}
    estimator: Any = ESTIMATORS[name](**architecture)
    for path, part in _receivers(estimator):
        part.use_channel(record["channel"][path] if record["version"] > 2 else "joint")
        if record["version"] > 3:
            part.use_parts(**record["parts"][path])
        part.amplifiers_in_use = path in record.get("amplifiers", ())
    if any(weight.dtype == torch.float64 for weight in weights.values()):
        estimator.double()
    estimator.load_state_dict(weights)
    _check_weights(estimator.state_dict())
    if record["trained_on"] is not None:
        estimator.trained_on = coverage.checked(record["trained_on"])
    return estimator


def _receivers(model: nn.Module) -> list[tuple[str, Estimator]]:
    """The model itself, under "", and any estimator that a user has built into it."""
    return [(path, part) for path, part in model.named_modules() if isinstance(part, Estimator)]


def _check_sizes(architecture: dict[str, Any]) -> None:
    for name, value in architecture.items():
        if isinstance(value, int) and value > MAX_SIZE:
            raise ValueError(f"{name} is {value}, but a model file allows at most {MAX_SIZE}.")


def _check_weights(weights: dict[str, Tensor]) -> None:
    for name, weight in weights.items():
        if not weight.isfinite().all():
            raise ValueError(f"The weight {name} holds NaN or infinity. Train the model again.")


def _plain(name: str, value: Any) -> Any:
    """Built-in types only: one NumPy scalar would keep `weights_only` from opening the file."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "items"):
        return {str(key): _plain(name, item) for key, item in value.items()}
    if hasattr(value, "__iter__") and not isinstance(value, str):
        return [_plain(name, item) for item in value]
    raise ValueError(f"{name} holds {value!r:.60}. Use numbers, text, lists and dicts only.")
