"""Estimators by name or from a file."""

import importlib
import os
from pathlib import Path
from typing import Any

from torch import nn

from unfolded_admm.estimators.base import ESTIMATORS, NAMES
from unfolded_admm.phy.checks import check_share
from unfolded_admm.storage.models import read_model

_SHIPPED = Path(__file__).resolve().parents[1] / "pretrained"


def load(
    source: str | os.PathLike[str], *, compiled: bool = False, tolerance: float = 0.0
) -> nn.Module:
    """An estimator on the CPU, in eval mode and with its weights frozen.

    Args:
        source: "benchmark", "lmmse", "classical", "classical_tuned", "ep", "unfolded" or
            "unfolded_plain" (these two with the shipped weights), or the path of a model file or a
            checkpoint. A name wins over a file of that name; write "./unfolded" for the file.
        compiled: take the Numba kernels, on a CPU and where no gradient is needed.
        tolerance: a slot or symbol stops once a layer changes its signal by less than this share.
    """
    estimator: Any
    if isinstance(source, str) and source in NAMES:
        shipped = _SHIPPED / f"{source}.pt"
        estimator = read_model(shipped) if source.startswith("unfolded") else ESTIMATORS[source]()
    elif isinstance(source, str | os.PathLike) and os.path.isfile(os.path.expanduser(source)):
        estimator = read_model(Path(source).expanduser())
    elif isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source)):
        raise ValueError(
            f"The estimator {source} is a folder. Give the model file in it, such as "
            f"{os.path.join(source, 'model.pt')}. Choose from {', '.join(NAMES)} for a shipped one."
        )
    else:
        shown = os.fspath(source) if isinstance(source, os.PathLike) else source
        raise ValueError(
            f"The estimator {shown!r:.300} is neither a known name nor a file. "
            f"Choose from {', '.join(NAMES)}, or give the path of a model file or a checkpoint."
        )
    estimator.compiled = compiled
    if hasattr(estimator, "tolerance"):
        estimator.tolerance = tolerance
    else:
        check_share("tolerance", tolerance)
    return estimator.eval().requires_grad_(False)


def import_modules(names: object) -> None:
    """Run the user's modules, so that `load` knows their classes. A file never names a module."""
    if not isinstance(names, list) or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"imports is {names!r}. Give a list of module names, as in [my_model].")
    for name in names:
        try:
            importlib.import_module(name)
        except ImportError as error:
            itself = isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(
                f"{error.name}."
            )
            cure = "Name it without .py, and add its folder to PYTHONPATH."
            raise ValueError(
                f"The module {name} cannot be imported ({error}). "
                + (cure if itself else "It was found, but one of its own imports fails.")
            ) from None
