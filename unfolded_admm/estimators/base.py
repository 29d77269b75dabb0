"""The one table of estimators, by the names that `load` and model files use."""

import inspect
from itertools import chain
from typing import Any, ClassVar, Self

from torch import nn

from unfolded_admm.estimators.legacy import joint  # noqa: F401  (each gives itself its name)
from unfolded_admm.estimators.link import wiener  # noqa: F401
from unfolded_admm.estimators.link.channel import ChannelEstimator, channel_estimator_named
from unfolded_admm.estimators.runtime import ops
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
_STEPS = (
    *(
        "start",
        "update",
        "scaled",
        "layer",
        "step",
        "values",
        "link_values",
        "cell_moments",
        "symbol_moments",
    ),
    *(f"{name}_block" for name in ("adc", "symbol", "distortion", "linear", "link")),
)
ESTIMATORS: dict[str, type["Estimator"]] = {}


class Estimator(nn.Module):
    """Maps an `Observation` to an `Estimate`. A subclass can be saved and loaded as it is.

    It is stored under its class name, or under `class Mine(Estimator, name="mine")`, with the
    arguments that it was built from. Those must be numbers, text, lists or dicts.
    """

    registered_as: ClassVar[str]
    architecture: dict[str, Any]
    channel_estimator: ChannelEstimator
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

    def __init__(self) -> None:
        super().__init__()
        self.use_channel(None)

    def use_channel(self, name: str | None) -> None:
        """Take the `ChannelEstimator` of this name on slots, untrained unless it is in use already.

        None is the default one. The name is saved with the model.
        """
        kind = channel_estimator_named(name)
        if type(getattr(self, "channel_estimator", None)) is not kind:
            new = self._new_channel_estimator(kind).train(self.training)
            if (like := next(self.parameters(), None)) is not None:
                new.to(like).requires_grad_(like.requires_grad)
            self.channel_estimator = new

    def _new_channel_estimator(self, kind: type[ChannelEstimator]) -> ChannelEstimator:
        return kind.untrained(getattr(self, "layers", 1))

    def runs_only_our_code(self) -> bool:
        """Another author's may not be made for threads, inference mode or a batch that shrinks."""
        steps = (
            getattr(part, name, None) for part in (self, self.channel_estimator) for name in _STEPS
        )
        modules = (getattr(step, "__globals__", {}).get("__name__", "") for step in steps if step)
        return all(module.startswith("unfolded_admm.") for module in modules)

    def operations(self, given: Observation | Slot) -> ops.Operations:
        """The table for one call: the kernels if `compiled` is set and the input allows."""
        like = given.cells  # which has a changed observation checked again
        frame = vars(given.frame).values() if isinstance(given, Slot) else ()
        return ops.choose(
            self.compiled, like, chain(vars(given).values(), frame, self.parameters())
        )
