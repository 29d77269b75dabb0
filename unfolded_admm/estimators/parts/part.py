"""What all parts share: a name, the arguments that they were built from, and a contract."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ClassVar, Self, Union

from torch import Tensor, nn

Spec = str | Mapping[str, Any]  # a part's name, or {"name": name, **arguments}
Choice = Union["Part", Spec, None]  # None is the default
Contract = Callable[..., str | None]  # from a method's result and arguments to what is wrong

# The package's own parts by role, with the default first.
OURS = {
    "likelihood": ("ideal", "radio"),
    "prior": ("uniform",),
    "link": ("tracked", "known", "joint"),
    "channel estimator": ("wiener", "joint"),
}
KNOWN: dict[str, dict[str, Any]] = {role: {} for role in OURS}


class Part(nn.Module):
    """A module that a model holds, trains and stores, and that a config can name.

    `class Mine(Prior, name="mine")` sets the name, which is the class's own by default. The
    arguments of the constructor are stored too, so they must be numbers, text, lists or dicts.
    One that is called `layers` gets the model's depth when the part is chosen by name, and
    `model.truncated` keeps the first entries of a parameter whose size follows it.
    """

    ROLE: ClassVar[str]
    CONTRACTS: ClassVar[dict[str, Contract]] = {}  # for the methods that a subclass may replace
    PAIR: ClassVar[str | None] = None  # of a link and a channel estimator that need each other
    name: ClassVar[str]
    ours: ClassVar[bool] = False
    _arguments: dict[str, Any]

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if name is None and "ROLE" in vars(cls):  # a base class
            return
        cls.name, known = name or cls.__name__, KNOWN[cls.ROLE]
        cls.ours = cls.name in OURS[cls.ROLE]
        if cls.ours and cls.name in known:
            raise ValueError(f"name {cls.name!r} is the package's {cls.ROLE}. Choose another.")
        _check_methods(cls)
        known[cls.name] = cls
        for method, contract in cls.CONTRACTS.items():
            if not cls.ours and method in vars(cls):
                setattr(cls, method, _checked(vars(cls)[method], contract))

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        self = super().__new__(cls)
        self._arguments = arguments_by_name(cls, arguments, options)
        return self

    def next_state(self, p: Any, s: Any, v: Any, layer: int) -> Any:
        """What a likelihood, a prior or a link keeps for itself, made anew as each layer begins.

        `s` is the state that the layer before left, with the part's own in `s.states`. During the
        layer, the part finds the new one in `p.states`. Keep nothing of an input on the object.
        """
        return None

    def spec(self) -> dict[str, Any]:
        """What `built` needs to make this part again, for a model of any depth."""
        arguments = {k: _with_lists(v) for k, v in self._arguments.items() if k != "layers"}
        return {"name": self.name} | arguments


def _with_lists(value: Any) -> Any:
    """In place of tuples, as a model file and a config hold them."""
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    return [_with_lists(item) for item in value] if isinstance(value, list | tuple) else value


def arguments_by_name(kind: type, arguments: Any, options: Any) -> dict[str, Any]:
    """Those of a call to a class, with its defaults."""
    signature = inspect.signature(kind.__init__)  # type: ignore[misc]
    given = signature.bind_partial(None, *arguments, **options)
    given.apply_defaults()
    found: dict[str, Any] = {}
    for name, value in list(given.arguments.items())[1:]:
        form = signature.parameters[name].kind
        if form is inspect.Parameter.VAR_KEYWORD:
            found |= value
        elif form is not inspect.Parameter.VAR_POSITIONAL or value:
            found[name] = value
    return found


def class_named(role: str, name: object) -> Any:
    """None names the default."""
    name = OURS[role][0] if name is None else name
    if not isinstance(name, str):
        raise ValueError(f"The {role} is {name!r:.80}. Pass its name, as text.")
    if name not in KNOWN[role]:
        raise ValueError(
            f"The {role} {name!r:.80} is unknown. Choose from {', '.join(KNOWN[role])}, or first "
            "import the module that gives it this name; commands take imports=[MODULE] or "
            "--import MODULE."
        )
    return KNOWN[role][name]


def built(role: str, chosen: Choice, layers: int) -> Any:
    """The part itself, or a new one from its spec, for a model of this depth."""
    if isinstance(chosen, type) and issubclass(chosen, Part):
        chosen = built(chosen.ROLE, chosen.name, layers)
    if isinstance(chosen, Part):
        if not hasattr(chosen, "_modules"):
            raise ValueError(f"The {role} {chosen.name!r} must call super().__init__() first.")
        if role != chosen.ROLE:
            raise ValueError(f"{chosen.name!r} is no {role}. Pass it as the {chosen.ROLE}.")
        if (depth := chosen._arguments.get("layers", layers)) != layers:
            raise ValueError(
                f"The {role} {chosen.name!r} was built for {depth} layers, but the model has "
                f"{layers}. Build it with layers={layers}, or pass its name."
            )
        return chosen
    arguments: dict[str, Any] = dict(chosen) if isinstance(chosen, Mapping) else {"name": chosen}
    if "name" not in arguments:
        raise ValueError(f"The {role} is {chosen!r:.80}. Add its name, under the key name.")
    kind = class_named(role, arguments.pop("name"))
    signature = inspect.signature(kind.__init__)
    if "layers" in signature.parameters:
        arguments["layers"] = layers
    try:
        signature.bind(None, **arguments)
        return built(role, kind(**arguments), layers)
    except TypeError as error:
        raise ValueError(
            f"The {role} {kind.name!r} cannot be built from {arguments}: {error}. Give its "
            f"arguments ({', '.join(list(signature.parameters)[1:])}) beside its name, as in "
            "{name: mine, width: 2}."
        ) from None


def wrong_tensor(found: Any, like: Tensor, axes: str, may_broadcast: bool = False) -> str | None:
    """For a contract: how `found` differs from a tensor with the shape and the kind of `like`."""
    wanted = f"where it must be a tensor {axes} = {tuple(like.shape)} of {like.dtype}"
    if not isinstance(found, Tensor):
        return f"a {type(found).__name__}, {wanted}"
    sizes = zip(found.shape, like.shape, strict=False)
    fits = found.ndim == like.ndim and all(a == b or (may_broadcast and a == 1) for a, b in sizes)
    if not fits or found.dtype != like.dtype:
        return f"a tensor {tuple(found.shape)} of {found.dtype}, {wanted}"
    return "NaN. Check its divisions, roots and logarithms" if found.isnan().any() else None


def wrong_fields(found: Any, kind: type, faults: Callable[[Any], dict[str, Any]]) -> str | None:
    """For a contract: the first of the `faults` by field, once `found` is of the right `kind`."""
    if not isinstance(found, kind):
        wanted = f"a {kind.__name__}, as `_replace` on one gives"
        return f"a {type(found).__name__}, where it must be {wanted}"
    named = (
        f"a {kind.__name__} whose {k} is {fault}" for k, fault in faults(found).items() if fault
    )
    return next(named, None)


def _check_methods(kind: type[Part]) -> None:
    """A misspelt method would leave the default one in place."""
    lacking = [method for method in kind.CONTRACTS if method not in vars(kind)]
    for name in (name for name, value in vars(kind).items() if inspect.isfunction(value)):
        meant = difflib.get_close_matches(name, lacking, 1, 0.85)
        if name == "forward" and len(lacking) == len(kind.CONTRACTS):
            meant = lacking[:1]
        if meant:
            raise ValueError(f"No model calls {kind.__name__}.{name}. Name it {meant[0]}.")


def _checked(method: Callable[..., Any], contract: Contract) -> Callable[..., Any]:
    signature = inspect.signature(method)

    @wraps(method)
    def checked(self: Part, *arguments: Any, **options: Any) -> Any:
        result = method(self, *arguments, **options)
        in_order = signature.bind(self, *arguments, **options).args[1:] if options else arguments
        if fault := contract(result, *in_order):
            raise ValueError(f"The {self.ROLE} {self.name!r}: its {method.__name__} gave {fault}.")
        return result

    return checked
