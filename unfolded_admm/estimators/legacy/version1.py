"""Version 1 kept the learned values as the columns of matrices. Now each has its name."""

from torch import Tensor

WEIGHTS = tuple(f"learned.{w}" for w in ("rows", "drop_in", "drop_out", "user_in", "user_out"))
_PER_LINK = "softness", "cell_gain", "rho_signal", "signal_step", "dual_gain", "output_step"
_PER_USER = "temperature", "symbol_gain", "rho_symbol", "symbol_step"


def by_name(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """From the `WEIGHTS`, or from an optimiser's moments of them."""
    rows, link_in, link_out, user_in, user_out = (weights[name] for name in WEIGHTS)
    names = _PER_LINK + _PER_USER
    named = {"biases": rows[:, len(names) :], "link_in": link_in, "user_in": user_in}
    for group, keys, matrix in (
        ("logarithms", names, rows),
        ("link_out", names, link_out),
        ("user_out", _PER_USER, user_out),
    ):
        named |= {f"{group}.{key}": matrix[:, column] for column, key in enumerate(keys)}
    return {f"learned.{name}": weight.clone() for name, weight in named.items()}
