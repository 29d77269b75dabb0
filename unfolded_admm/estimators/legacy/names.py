"""The parts as attributes of a model, under names that a user's subclass may have taken before."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import nn

from unfolded_admm.estimators.parts.part import KNOWN, OURS, Part, built

ROLES = ("likelihood", "prior", "link")
_HARDWARE = ("radio", "amplifiers")  # a model keeps each in a property, with the ending _in_use
_NAMES = (*ROLES, *_HARDWARE)


class PartsByName(nn.Module):
    """`model.prior` reads and sets the part, unless a subclass has its own use for the name."""

    def __getattr__(self, name: str) -> Any:
        if name not in _NAMES or name in vars(self).get("_taken", ()):
            return super().__getattr__(name)
        return self.layer_parts[name] if name in ROLES else getattr(self, f"{name}_in_use")

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _NAMES or not self._means_ours(name, value):
            super().__setattr__(self._take(name), value)
        elif name in ROLES:
            self.use_parts(**{name: value})
        else:
            object.__setattr__(self, f"{name}_in_use", value)

    def add_module(self, name: str, *more: Any, **options: Any) -> None:
        super().add_module(self._take(name), *more, **options)

    def register_buffer(self, name: str, *more: Any, **options: Any) -> None:
        super().register_buffer(self._take(name), *more, **options)

    def register_parameter(self, name: str, *more: Any, **options: Any) -> None:
        super().register_parameter(self._take(name), *more, **options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model that an earlier release pickled has the parts of its time."""
        super().__setstate__(state)
        if "layer_parts" not in self._modules:
            for name in (*state, *self._modules, *self._parameters, *self._buffers):
                self._take(name)
            link = {"link": getattr(self._modules.get("channel_estimator"), "PAIR", None)}
            self.layer_parts = nn.ModuleDict(
                {role: built(role, link.get(role), 1) for role in ROLES}
            )
            self.amplifier_stage = None

    def _means_ours(self, name: str, value: Any) -> bool:
        """On a subclass, text does so only if it names a user's part, as no earlier one could."""
        if isinstance(value, Part) or (isinstance(value, type) and issubclass(value, Part)):
            return True
        ours = type(self).__module__.startswith("unfolded_admm.")
        if name in _HARDWARE:
            free = "layer_parts" in self._modules and name not in vars(self).get("_taken", ())
            fits = value is None if name == "radio" else isinstance(value, bool | np.bool_)
            return ours or (free and fits and not hasattr(type(self), name))
        if ours:
            return isinstance(value, str | Mapping | None)
        named = value.get("name") if isinstance(value, Mapping) else value
        return isinstance(named, str) and named in KNOWN[name] and named not in OURS[name]

    def _take(self, name: str) -> str:
        if name in _NAMES:
            vars(self).setdefault("_taken", set()).add(name)
        return name
