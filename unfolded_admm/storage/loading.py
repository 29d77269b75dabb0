"""Estimators by name or from a file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from unfolded_admm.estimators.admm import UnfoldedADMM
from unfolded_admm.estimators.benchmark import Benchmark
from unfolded_admm.estimators.ep import ExpectationPropagation
from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.storage.models import read_model

SHIPPED_WEIGHTS = Path(__file__).resolve().parents[1] / "pretrained" / "unfolded.pt"

NAMED: dict[str, Callable[[], nn.Module]] = {
    "benchmark": Benchmark,
    "lmmse": BussgangLMMSE,
    "classical": UnfoldedADMM.classical,
    "classical_tuned": UnfoldedADMM.classical_tuned,
    "ep": ExpectationPropagation,
    "unfolded": lambda: read_model(SHIPPED_WEIGHTS),
}


def load(source: str | os.PathLike[str], *, compiled: bool = False) -> nn.Module:
    """An estimator on the CPU, in eval mode and with its weights frozen.

    Args:
        source: "benchmark", "lmmse", "classical", "classical_tuned", "ep", "unfolded" (the shipped
            weights), or the path of a model file or a checkpoint. A name wins over a file of
            that name; write "./unfolded" for the file.
        compiled: take the tuned path, where the estimator has one.
    """
    estimator: Any
    if isinstance(source, str) and source in NAMED:
        estimator = NAMED[source]()
    elif isinstance(source, str | os.PathLike) and os.path.isfile(os.path.expanduser(source)):
        estimator = read_model(Path(source).expanduser())
    else:
        shown = os.fspath(source) if isinstance(source, os.PathLike) else source
        raise ValueError(
            f"The estimator {shown!r:.300} is neither a known name nor a file. "
            f"Choose from {', '.join(NAMED)}, or give the path of a model file or a checkpoint."
        )
    if hasattr(estimator, "compiled"):
        estimator.compiled = compiled
    return estimator.eval().requires_grad_(False)
