"""Resume the checkpoints of earlier releases. Weights get their names as they are loaded."""

from typing import Any

from torch import nn

from unfolded_admm.configuration import defaults
from unfolded_admm.estimators.legacy import version1
from unfolded_admm.simulation.scenario import Scenario

# Config keys that version 1 lacked, with the values that train as it did.
ADDED_TO_RECIPE = {"slots": None, "per_drop_weight": 0.5, "guard": None}
ADDED_TO_RECIPE_2: dict[str, Any] = {"data": {}, "loss": "nmse"}  # and those that came later
# The defaults of the releases that had no key `loss`.
FORMER_DEFAULTS = {
    "steps": 400,
    "lr": 0.008,
    "earlier_layers_weight": 0.1,
    "slots": {"every": 2},
}
_MARK = {"former_defaults": True}  # in the recipe of a run that such a release began


def as_begun(stored: dict[str, Any], version: int, recipe: dict[str, Any]) -> dict[str, Any]:
    """The recipe to go on with. Where a default has changed since, the run keeps its own value.

    The `stored` one gets the keys that it lacks.
    """
    if "loss" not in stored:
        stored |= ADDED_TO_RECIPE_2 | (ADDED_TO_RECIPE if version == 1 else {})
        stored["scenario"] = _added_fields(recipe["scenario"]) | stored.get("scenario", {})
        stored |= _MARK
    if _MARK.keys() <= stored.keys():
        recipe = _with_former(FORMER_DEFAULTS, stored, recipe, defaults("train")) | _MARK
    if stored.get("slots") is None:  # begun by version 1, so it ends without
        return recipe | {"slots": None}
    if "depth" not in stored["slots"] and (recipe["slots"] or {}).get("depth"):
        return recipe | {"slots": stored["slots"]}  # begun with other default slots
    return recipe


def _added_fields(scenario: dict[str, Any]) -> dict[str, Any]:
    """Those of a scenario's keys that came later, at their defaults."""
    later = "amplifier_kind", "adc_architecture", "radio_seed"
    return {name: getattr(Scenario, name) for name in later if name in scenario}


def _with_former(former: Any, stored: Any, asked: Any, today: Any) -> Any:
    """`asked`, but where that is today's default and the run began with the former one."""
    if not isinstance(former, dict):
        return former if (stored, asked) == (former, today) else asked
    if not (isinstance(stored, dict) and isinstance(asked, dict)):
        return asked
    keys = former.keys() & asked.keys()
    return asked | {k: _with_former(former[k], stored.get(k), asked[k], today[k]) for k in keys}


def keep_stored_loss(estimator: nn.Module, baseline: Any) -> None:
    """The loss is relative to a linear `baseline`, which had the channel estimator of its time."""
    if pair := getattr(getattr(estimator, "channel_estimator", None), "PAIR", None):
        baseline.use_channel(pair)


def migrate_optimizer(checkpoint: dict[str, Any], estimator: nn.Module) -> None:
    """For version 1, split Adam's moments as the weights are split. New weights get none."""
    (adam,) = checkpoint["optimizer_states"]
    old, names = adam["state"], [name for name, _ in estimator.named_parameters()]
    adam["state"] = {}
    for moment in ("exp_avg", "exp_avg_sq") if old else ():
        by_matrix = {name: old[index][moment] for index, name in enumerate(version1.WEIGHTS)}
        for name, value in version1.by_name(by_matrix).items():
            state = adam["state"].setdefault(names.index(name), {"step": old[0]["step"].clone()})
            state[moment] = value
    adam["param_groups"][0]["params"] = list(range(len(names)))
