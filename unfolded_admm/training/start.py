"""What a training starts from: the config's values, once checked, and the model."""

import copy
import hashlib
from collections.abc import Iterable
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
_OF_OBSERVATIONS = tuple(key for key in _OF_THE_SIMULATOR if key != "slots")


def checked_values(config: DictConfig) -> dict[str, Any]:
    """A config that was written for an earlier release gets the keys that it lacks."""
    if "study" in config:
        raise ValueError("This experiment is an evaluation. Give it to evaluate.py.")
    check_all_are_read(config, "train")
    values: dict[str, Any] = ADDED_TO_RECIPE | ADDED_TO_RECIPE_2 | plain(config)
    if values.get("learn") not in (None, "radio", "amplifiers", "llrs"):
        raise ValueError(f"learn is {values['learn']!r}. Choose radio, amplifiers, llrs or null.")
    if values["data"] and (key := _first_changed(values, _OF_THE_SIMULATOR)):
        raise ValueError(
            f"{key} is a setting of the simulator, which data=files does not use. Leave it "
            "out. data.adc_bits simulates an ADC behind your samples."
        )
    return values


def check_loss_reads(values: dict[str, Any], loss: Loss) -> None:
    """Refuse the settings that this loss leaves without effect."""
    if loss.needs_slots and (key := _first_changed(values, _OF_OBSERVATIONS)):
        raise ValueError(
            f"{key} is a setting of the observations, but the loss {loss.name} trains on slots "
            "alone. Leave it out, and set the slots' scenarios and channels under slots.mix."
        )
    if not loss.is_nmse and _first_changed(values, ["per_drop_weight"]):
        raise ValueError(f"per_drop_weight is for the loss nmse, not {loss.name}. Leave it out.")


def _first_changed(values: dict[str, Any], keys: Iterable[str]) -> str | None:
    usual = defaults("train")
    return next((key for key in keys if values[key] not in (usual[key], None, {"mix": None})), None)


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
            "Use recipe=radio, which learns the radio from slots without any truth, or choose "
            "a likelihood with weights or another loss."
        )
    if list(estimator.parameters()):
        to_record(estimator)  # a model that cannot be saved should fail before it is trained
    estimator.compiled = values["compiled"]
    frozen = _frozen_in(start)
    learned = "amplifier_stage." if values.get("learn") == "amplifiers" else ""
    for name, weight in estimator.named_parameters():
        weight.requires_grad_(name not in frozen and name.startswith(learned))
    if learned and not any(weight.requires_grad for weight in estimator.parameters()):
        raise ValueError(
            "learn is amplifiers, but this model has no weights for them. Use unfolded, with "
            "amplifiers=true and three layers or more."
        )
    return estimator.float().train()


def digest_of(model: nn.Module) -> str:
    weights = (w.numpy(force=True).tobytes() for w in model.state_dict().values())
    digest = hashlib.sha256(b"".join(weights) + " ".join(_frozen_in(model)).encode())
    return f"a model with the digest {digest.hexdigest()[:12]}"


def config_of(model: nn.Module) -> dict[str, Any]:
    """What the key `model` would hold for it."""
    target = f"{type(model).__module__}.{type(model).__qualname__}"
    return {"_target_": target, **to_record(model)["architecture"]}


def _frozen_in(start: nn.Module | None) -> list[str]:
    """A model that is partly frozen stays so. One that is wholly frozen, as by `load`, thaws."""
    weights = {} if start is None else dict(start.named_parameters())
    frozen = [name for name, weight in weights.items() if not weight.requires_grad]
    return frozen if len(frozen) < len(weights) else []


def _check_start(estimator: Any, values: dict[str, Any]) -> None:
    brings_weights = any(values.get(role) for role in (*Parts._fields, "channel_estimator"))
    if not (list(estimator.parameters()) or brings_weights):
        raise ValueError(
            f"init {values['init'] or type(estimator).__name__!r} has no weights to start from. "
            "Use unfolded, or the path of a trained model or a checkpoint."
        )
    _check_architecture(estimator, values["model"])


def _check_architecture(estimator: Any, model: dict[str, Any]) -> None:
    """The key `model` may stay at its default, or describe what `init` holds."""
    own, usual = getattr(estimator, "architecture", {}), defaults("train")["model"]
    if model == usual:
        return
    named = type(instantiate(model))  # which also refuses a misspelt key
    is_usual_class = model["_target_"] == usual["_target_"]
    clashes = [
        f"model.{key}={value}"
        for key, value in model.items()
        if (key in own or is_usual_class) and value not in (usual.get(key), own.get(key))
    ]
    if not (is_usual_class or isinstance(estimator, named)):
        clashes = [f"the model {named.__name__}"]
    if clashes:
        raise ValueError(
            f"init brings its own architecture, so {clashes[0]} cannot apply. Drop one."
        )
