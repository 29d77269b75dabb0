"""How `UnfoldedADMM` takes the weights that an earlier release stored."""

from typing import Any

from torch import Tensor

from unfolded_admm.estimators.legacy import version1
from unfolded_admm.estimators.link.wiener import KroneckerWiener


def make_room(model: Any, weights: dict[str, Tensor], prefix: str) -> None:
    """Give the model the parts that these weights belong to, and the weights today's names."""
    for key in [key for key in weights if key.startswith(f"{prefix}for_paths.")]:
        model.use_channel("joint")  # whose network version 2 kept on the model
        name = key.removeprefix(f"{prefix}for_paths.")
        weights[f"{prefix}channel_estimator.network.{name}"] = weights.pop(key)
    if {f"{prefix}for_slots.biases", prefix + version1.WEIGHTS[0]} & weights.keys():
        has_amplifiers = f"{prefix}amplifier_stage.log_doubt" in weights
        if has_amplifiers or "amplifier_stage.log_doubt" in model.state_dict():
            model.amplifiers_in_use = has_amplifiers
        model._calibrate(f"{prefix}for_llrs.biases" in weights)
    if all(prefix + name in weights for name in version1.WEIGHTS):
        _from_version1(model, weights, prefix)
    # Version 3 has weights for all link values, even for those that get no gradient.
    path = f"{prefix}for_links.logarithms."
    if stored := {key.removeprefix(path) for key in weights if key.startswith(path)}:
        model.for_links.learn(stored | model._link_values_to_learn())
        # Later versions lack them, and a model that needs them keeps its own.
        absent = set(KroneckerWiener.unlearned) - stored
        own = model.for_links.state_dict(prefix=f"{prefix}for_links.")
        weights |= {key: w for key, w in own.items() if key.rpartition(".")[2] in absent}


def _from_version1(model: Any, weights: dict[str, Tensor], prefix: str) -> None:
    """It had no guard and no values for slots, so it has their start."""
    model.use_channel("joint")
    old = {name: weights.pop(prefix + name) for name in version1.WEIGHTS}
    weights |= {prefix + name: w for name, w in version1.by_name(old).items()}
    model.guard, starts = False, model._for_slots(model.learned.user_in.shape[1])
    for values, start in zip((model.for_slots, model.for_links), starts, strict=True):
        values.load_state_dict(start.state_dict())
    weights |= model.state_dict(prefix=prefix) | weights
