"""The parts as attributes of a model, under names that a user's subclass may have taken before."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from unfolded_admm.estimators.parts.part import Part

ROLES = ("likelihood", "prior", "link")


class PartsByName(nn.Module):
    """`model.prior` reads and sets the part, unless a subclass has its own use for the name."""

    def __getattr__(self, name: str) -> Any:
        if name in ROLES and name not in vars(self).get("_taken", ()):
            return super().__getattr__("layer_parts")[name]  # type: ignore[index]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ROLES and self._means_a_part(value):
            self.use_parts(**{name: value})
        else:
            super().__setattr__(self._take(name), value)

    def add_module(self, name: str, *more: Any, **options: Any) -> None:
        super().add_module(self._take(name), *more, **options)

    def register_buffer(self, name: str, *more: Any, **options: Any) -> None:
        super().register_buffer(self._take(name), *more, **options)

    def register_parameter(self, name: str, *more: Any, **options: Any) -> None:
        super().register_parameter(self._take(name), *more, **options)

    def _means_a_part(self, value: Any) -> bool:
        ours = type(self).__module__.startswith("unfolded_admm.")
        return isinstance(value, Part) or (ours and isinstance(value, str | Mapping | type | None))

    def _take(self, name: str) -> str:
        if name in ROLES:
            vars(self).setdefault("_taken", set()).add(name)
        return name
