"""Config values that are drawn afresh for each sub-batch."""

from typing import Any

import numpy as np

from unfolded_admm.phy.checks import check_number


def choose(name: str, value: Any, rng: np.random.Generator) -> Any:
    """Draw from a list, from {values, weights} or from {low, high}; they nest.

    A range includes its ends and gives whole numbers if both are whole. Anything else is itself.
    """
    if isinstance(value, list):
        value = {"values": value, "weights": [1] * len(value)}
    if not isinstance(value, dict):
        return value
    if value.keys() == {"values", "weights"}:
        values, weights = value["values"], value["weights"]
        lists = isinstance(values, list) and isinstance(weights, list)
        if not lists or not values or len(values) != len(weights):
            raise ValueError(f"{name} is {value}. List one or more values, and a weight for each.")
        return choose(name, values[rng.choice(len(values), p=shares(name, weights))], rng)
    if value.keys() == {"low", "high"}:
        low, high = value["low"], value["high"]
        check_number(f"{name}.low", low)
        check_number(f"{name}.high", high)
        if low > high:
            raise ValueError(f"{name} runs from {low} down to {high}. Swap low and high.")
        whole = isinstance(low, int) and isinstance(high, int)
        return int(rng.integers(low, high + 1)) if whole else float(rng.uniform(low, high))
    raise ValueError(
        f"{name} is {value}. Use a value, a list, {{values, weights}} or {{low, high}}."
    )


def shares(name: str, weights: list[float]) -> np.ndarray:
    """Weights as probabilities."""
    for weight in weights:
        check_number(f"A weight of {name}", weight, "non-negative")
    if not any(weights):
        raise ValueError(f"The weights of {name} are all zero. Make one positive.")
    return np.array(weights) / sum(weights)
