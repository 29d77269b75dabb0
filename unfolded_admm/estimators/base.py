"""The one table of estimators, by the names that `load` and model files use."""

import inspect
from itertools import chain
from typing import Any, ClassVar, Self

import torch
from torch import nn

from unfolded_admm.estimators.inputs.problem import Parts
from unfolded_admm.estimators.legacy import joint, joint_link  # noqa: F401  (each names itself)
from unfolded_admm.estimators.legacy.names import PartsByName
from unfolded_admm.estimators.link import wiener  # noqa: F401
from unfolded_admm.estimators.link.channel import ChannelEstimator
from unfolded_admm.estimators.parts import prior  # noqa: F401
from unfolded_admm.estimators.parts.part import Choice, Part, arguments_by_name, built, class_named
from unfolded_admm.estimators.parts.radio import Radio
from unfolded_admm.estimators.runtime import ops
from unfolded_admm.phy.checks import check_flag
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.precision import own_precision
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
_HOOKS = (
    *("start", "layer", "step", "values", "link_values", "cell_moments", "symbol_moments"),
    *(f"{name}_block" for name in ("adc", "symbol", "distortion", "amplifier", "linear", "link")),
)
ESTIMATORS: dict[str, type["Estimator"]] = {}


class Estimator(PartsByName):
    """Maps an `Observation` to an `Estimate`. A subclass can be saved and loaded as it is.

    It is stored under its class name, or under `class Mine(Estimator, name="mine")`, with the
    arguments that it was built from. Those must be numbers, text, lists or dicts.
    """

    ROLES: ClassVar[tuple[str, ...]] = ("link",)  # of the parts that may be swapped
    LINEARISES: ClassVar[bool] = False  # whether it starts from `p.linearised`, so can use a radio

    registered_as: ClassVar[str]
    architecture: dict[str, Any]
    layer_parts: Any  # the likelihood, the prior and the link, by role
    amplifier_stage: Any  # `Amplifiers`, or None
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
        self.architecture = arguments_by_name(cls, arguments, options)
        return self

    def __init__(self) -> None:
        super().__init__()
        self.layer_parts = nn.ModuleDict({role: built(role, None, 1) for role in Parts._fields})
        self.amplifier_stage = None
        self.use_channel(None)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Part) and name.removesuffix("s") == value.ROLE != name:
            raise ValueError(f"The model would ignore {name}. Set model.{value.ROLE}.")
        if name == "channel_estimator" and value.PAIR != self.layer_parts["link"].PAIR:
            if not self.layer_parts["link"].ours:
                _check_pair(self.layer_parts["link"], value)
            self.layer_parts["link"] = built("link", value.PAIR, 1)
        super().__setattr__(name, value)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """`torch.compile` leaves it as it is, since its steps depend on the values in the input."""
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(super().__call__)(*arguments, **options)
        return super().__call__(*arguments, **options)

    def __repr__(self) -> str:
        arguments = [f"{k}={v!r:.40}" for k, v in self.architecture.items() if v is not None]
        parts = [f"{part.ROLE} {part.name}" for part in self.modules() if isinstance(part, Part)]
        parts += ["amplifiers"] * self.amplifiers_in_use
        total = sum(weight.numel() for weight in self.parameters())
        trainable = sum(weight.numel() for weight in self.parameters() if weight.requires_grad)
        return (
            f"{type(self).__name__}({', '.join(arguments)})\n  {', '.join(parts)}\n"
            f"  {total} weights, of which {trainable} are trainable"
        )

    @own_precision(weights=True)
    def use_parts(self, **chosen: Choice) -> None:
        """Take another `likelihood`, `prior` or `link`, which is then trained and saved too.

        Each is a part, its name, `{"name": name, **arguments}`, or None for the default. A part
        that is named, and in use already, keeps its weights.
        """
        for role, choice in chosen.items():
            if role not in self.layer_parts:
                raise ValueError(f"A model has no {role}. Choose from {', '.join(Parts._fields)}.")
            old = self.layer_parts[role]
            if role == "link" and choice is None:
                choice = self.channel_estimator.PAIR
            new = built(role, choice, getattr(self, "layers", 1))
            if new is not choice and type(new) is type(old) and new.spec() == old.spec():
                continue
            corrects = (
                self.LINEARISES and role == "likelihood" and (new.ours or isinstance(new, Radio))
            )
            if role not in self.ROLES and not corrects:
                raise ValueError(
                    f"{type(self).__name__} would ignore the {role} {new.name!r}. Use "
                    "UnfoldedADMM or ExpectationPropagation (model=unfolded or model=ep)."
                )
            if role == "link":
                _check_pair(new, self.channel_estimator)
            self.layer_parts[role] = new if new is choice else self._like_the_model(new)

    @property
    def radio_in_use(self) -> Radio | None:
        """`model.radio`: the likelihood, if that is a `Radio`. None is the ideal one."""
        likelihood = self.layer_parts["likelihood"]
        return likelihood if isinstance(likelihood, Radio) else None

    @radio_in_use.setter
    def radio_in_use(self, radio: Radio | None) -> None:
        if not isinstance(radio, Radio | None):
            raise ValueError(f"radio is {radio!r:.60}. Pass a ua.Radio, or None for an ideal one.")
        if radio is not None or self.radio_in_use is not None:
            self.use_parts(likelihood=radio)

    @property
    def amplifiers_in_use(self) -> bool:
        """`model.amplifiers`: whether the users' amplifiers' distortion is cancelled on slots."""
        return self.amplifier_stage is not None

    @amplifiers_in_use.setter
    def amplifiers_in_use(self, on: bool) -> None:
        check_flag("amplifiers", on)
        if on and self.amplifier_stage is None:
            stage = vars(self).pop("_idle_amplifiers", None) or self._new_amplifiers()
            self.amplifier_stage = self._like_the_model(stage)
        elif not on and self.amplifier_stage is not None:
            # Its weights wait outside the model, where they are neither trained nor saved.
            vars(self)["_idle_amplifiers"], self.amplifier_stage = self.amplifier_stage, None

    def _new_amplifiers(self) -> nn.Module:
        raise ValueError(
            f"{type(self).__name__} cannot cancel the amplifiers' distortion. Use unfolded or ep."
        )

    def part_specs(self) -> dict[str, dict[str, Any]]:
        """What `use_parts` needs to give another model untrained parts like these."""
        return {role: part.spec() for role, part in self.layer_parts.items()}

    def parts_for(self, given: Observation | Slot) -> Parts:
        parts = Parts(*self.layer_parts.values())
        return parts._replace(link=parts.link.for_input(isinstance(given, Slot)))

    def _use_arguments(self, **chosen: Choice) -> None:
        """A constructor's parts. A model file holds them apart from the `architecture`."""
        self.use_parts(**chosen)
        parameters = inspect.signature(type(self).__init__).parameters
        for role, choice in chosen.items():
            if role in self.architecture and self.architecture[role] is choice:
                if role not in parameters or parameters[role].default is None:
                    del self.architecture[role]
                elif isinstance(choice, Part):
                    self.architecture[role] = choice.spec()

    @own_precision(weights=True)
    def use_channel(self, name: str | None) -> None:
        """Take the `ChannelEstimator` of this name on slots, untrained unless it is in use already.

        None is the default one. The name is saved with the model.
        """
        kind = class_named(ChannelEstimator.ROLE, name)
        if type(getattr(self, "channel_estimator", None)) is not kind:
            self.channel_estimator = self._like_the_model(self._new_channel_estimator(kind))

    def _like_the_model(self, part: Any) -> Any:
        if (like := next(self.parameters(), None)) is not None:
            part.to(like.device).requires_grad_(like.requires_grad)
            part = part.double() if like.dtype == torch.float64 else part.float()
        return part.train(self.training)

    def _new_channel_estimator(self, kind: type[ChannelEstimator]) -> ChannelEstimator:
        return kind.untrained(getattr(self, "layers", 1))

    def runs_only_our_code(self) -> bool:
        """Another author's may not be made for threads, inference mode or a batch that shrinks."""
        parts = (*self.layer_parts.values(), self.channel_estimator)
        hooks = [hook for name in _HOOKS if (hook := getattr(self, name, None))]
        hooks += [getattr(part, name) for part in parts for name in part.CONTRACTS]
        hooks += [getattr(self.channel_estimator, name) for name in ("start", "update", "scaled")]
        modules = (getattr(hook, "__globals__", {}).get("__name__", "") for hook in hooks)
        ours = all(part.ours for part in parts)
        return ours and all(module.startswith("unfolded_admm.") for module in modules)

    def operations(self, given: Observation | Slot) -> ops.Operations:
        """The table for one call: the kernels if `compiled` is set and the input allows."""
        like = given.cells  # which has a changed observation checked again
        frame = vars(given.frame).values() if isinstance(given, Slot) else ()
        return ops.choose(
            self.compiled, like, chain(vars(given).values(), frame, self.parameters())
        )


def _check_pair(link: Part, channel: Part) -> None:
    if link.PAIR != channel.PAIR:
        raise ValueError(
            f"The link {link.name!r} does not work with the channel estimator {channel.name!r}. "
            f"Choose the channel estimator {link.PAIR or 'wiener'!r} first, or another link."
        )
