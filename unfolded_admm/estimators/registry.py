"""The one table of estimators, by the names that `load` and model files use."""

import inspect
from contextlib import AbstractContextManager
from itertools import chain
from typing import Any, ClassVar, Self

from torch import nn

from unfolded_admm.estimators.switch import kernels, kernels_fit
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot

NAMES = (
    "benchmark",
    "lmmse",
    "classical",
    "classical_tuned",
    "ep",
    "unfolded",
    "unfolded_plain",
)
ESTIMATORS: dict[str, type["Estimator"]] = {}


class Estimator(nn.Module):
    """Maps an `Observation` to an `Estimate`. A subclass can be saved and loaded as it is.

    It is stored under its class name, or under `class Mine(Estimator, name="mine")`, with the
    arguments that it was built from. Those must be numbers, text, lists or dicts.
    """

    registered_as: ClassVar[str]
    architecture: dict[str, Any]
    compiled = False

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if name in NAMES and name in ESTIMATORS:
            raise ValueError(f"name {name!r} is one of the package's estimators. Choose another.")
        cls.registered_as = name or f"class {cls.__name__}"
        ESTIMATORS[cls.registered_as] = cls

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        self = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        given = signature.bind_partial(self, *arguments, **options)
        given.apply_defaults()
        self.architecture = {}
        for name, value in list(given.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                self.architecture |= value
            elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
                self.architecture[name] = value
        return self

    def kernels_for(self, given: Any) -> AbstractContextManager[None]:
        """Inside it, blocks give way to their kernels if `compiled` is set and the input allows."""
        if not (self.compiled and isinstance(given, Observation | Slot)):
            return kernels(False)
        like = given.cells  # which has a changed observation checked again
        frame = vars(given.frame).values() if isinstance(given, Slot) else ()
        return kernels(kernels_fit(like, chain(vars(given).values(), frame, self.parameters())))
