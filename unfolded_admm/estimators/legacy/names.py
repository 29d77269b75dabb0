"""The parts as attributes of a model, under names that a user's subclass may have taken before."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from unfolded_admm.estimators.parts.part import KNOWN, OURS, Part, built

ROLES = ("likelihood", "prior", "link")


class PartsByName(nn.Module):
    """`model.prior` reads and sets the part, unless a subclass has its own use for the name."""

    def __getattr__(self, name: str) -> Any:
        if name in ROLES and name not in vars(self).get("_taken", ()):
            return super().__getattr__("layer_parts")[name]  # type: ignore[index]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ROLES and self._means_a_part(name, value):
            self.use_parts(**{name: value})
        else:
            super().__setattr__(self._take(name), value)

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

    def _means_a_part(self, role: str, value: Any) -> bool:
        """On a subclass, text does so only if it names a user's part, as no earlier one could."""
        if isinstance(value, Part) or (isinstance(value, type) and issubclass(value, Part)):
            return True
        if type(self).__module__.startswith("unfolded_admm."):
            return isinstance(value, str | Mapping | None)
        name = value.get("name") if isinstance(value, Mapping) else value
        return isinstance(name, str) and name in KNOWN[role] and name not in OURS[role]

    def _take(self, name: str) -> str:
        if name in ROLES:
            vars(self).setdefault("_taken", set()).add(name)
        return name
