"""Resume the checkpoints of earlier releases. Weights get their names as they are loaded."""

from typing import Any

from torch import nn

from unfolded_admm.estimators.legacy import version1

# Config keys that version 1 lacked, with the values that train as it did.
ADDED_TO_RECIPE = {"slots": None, "per_drop_weight": 0.5, "guard": None}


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
