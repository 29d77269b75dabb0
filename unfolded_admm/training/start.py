"""What a training starts from: the config's values, once checked, and the model."""

import copy
import hashlib
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from torch import nn

from unfolded_admm.configuration import check_all_are_read, defaults, instantiate, plain
from unfolded_admm.estimators.inputs.problem import Parts
from unfolded_admm.phy.checks import check_flag
from unfolded_admm.storage.loading import load
from unfolded_admm.storage.models import to_record
from unfolded_admm.training.loss import Loss
from unfolded_admm.training.migration import ADDED_TO_RECIPE, ADDED_TO_RECIPE_2

_OF_THE_SIMULATOR = ("scenario", "channel", "mix", "slots", "importance", "sub_batches")


def checked_values(config: DictConfig) -> dict[str, Any]:
    """A config that was written for an earlier release gets the keys that it lacks."""
    if "study" in config:
        raise ValueError("This experiment is an evaluation. Give it to evaluate.py.")
    check_all_are_read(config, "train")
    values: dict[str, Any] = ADDED_TO_RECIPE | ADDED_TO_RECIPE_2 | plain(config)
    for key in _OF_THE_SIMULATOR if values["data"] else ():
        if values[key] not in (defaults("train")[key], None, {"mix": None}):
            raise ValueError(
                f"{key} is a setting of the simulator, which data=files does not use. Leave it "
                "out. data.adc_bits simulates an ADC behind your samples."
            )
    return values


def estimator_for(
    values: dict[str, Any], loss: Loss, checkpoint: Path | None, start: nn.Module | None
) -> nn.Module:
    check_flag("compiled", values["compiled"])
    estimator: Any
    if checkpoint is not None:
        estimator = load(checkpoint)
    elif start is not None or values["init"] is not None:
        estimator = load(str(values["init"])) if start is None else copy.deepcopy(start)
        _check_start(estimator, values)
    else:
        estimator = instantiate(values["model"])
    if (channel := values.get("channel_estimator")) is not None:
        estimator.use_channel(channel)
    for role in Parts._fields:
        if values.get(role) is not None:
            estimator.use_parts(**{role: values[role]})
    if values["guard"] is not None:
        if not hasattr(estimator, "guard"):
            raise ValueError(f"{type(estimator).__name__} has no guard. Leave guard at null.")
        estimator.guard = values["guard"]
    if values.get("amplifiers") is not None:
        estimator.amplifiers_in_use = values["amplifiers"]
    if loss.is_samples and not list(estimator.layer_parts["likelihood"].parameters()):
        raise ValueError(
            "The loss samples trains only the likelihood, which has no weights in this model. "
            "Choose a likelihood with weights, or another loss."
        )
    if list(estimator.parameters()):
        to_record(estimator)  # a model that cannot be saved should fail before it is trained
    estimator.compiled = values["compiled"]
    # A model that is partly frozen stays so.
    if start is None or checkpoint or not any(w.requires_grad for w in estimator.parameters()):
        estimator.requires_grad_(True)
    return estimator.float().train()


def digest_of(model: nn.Module) -> str:
    weights = (w.numpy(force=True).tobytes() for w in model.state_dict().values())
    return f"a model with the digest {hashlib.sha256(b''.join(weights)).hexdigest()[:12]}"


def _check_start(estimator: Any, values: dict[str, Any]) -> None:
    brings_weights = any(values.get(role) for role in (*Parts._fields, "channel_estimator"))
    if not (list(estimator.parameters()) or brings_weights):
        raise ValueError(
            f"init {values['init'] or type(estimator).__name__!r} has no weights to start from. "
            "Use unfolded, or the path of a trained model or a checkpoint."
        )
    own, usual = getattr(estimator, "architecture", {}), defaults("train")["model"]
    for key, value in values["model"].items():
        if key in own and value not in (usual.get(key), own[key]):
            raise ValueError(
                f"init brings its own architecture, so model.{key}={value} cannot apply. Drop one."
            )
