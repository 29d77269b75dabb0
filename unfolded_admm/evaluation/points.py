"""The points of a sweep, and the config values that span them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

from unfolded_admm import fronthaul
from unfolded_admm.phy.checks import check_number
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.uplink import Simulator

# Fields of a point with the value or values that each must have. A list offers alternatives.
Filter = Mapping[str, Any] | list[Mapping[str, Any]]


class Point(NamedTuple):
    """One row of the results."""

    estimator: str
    constellation: str
    adc_bits: int
    fronthaul: str = "none"
    fronthaul_bits: float = math.inf
    case: str = ""
    layer: int = 0  # 0 is the estimator's output; from 1, the output after that layer
    aps: int = 0  # these two are the central unit's, where there is one
    detector: str = ""

    def matches(self, where: Filter) -> bool:
        return any(
            all(getattr(self, name) in as_list(wanted) for name, wanted in alternative.items())
            for alternative in as_list(where)
        )


class Chain(NamedTuple):
    """What a point's errors are compared with. Without a detector, that is the point's own."""

    estimator: str
    fronthaul: str = "none"
    fronthaul_bits: float = math.inf
    detector: str = ""

    @classmethod
    def of(cls, entry: Any) -> "Chain | None":
        """From [estimator] or [estimator, fronthaul, bits], and perhaps a detector."""
        if not isinstance(entry, list | tuple) or not 1 <= len(entry) <= 4:
            return None
        if not all(isinstance(value, str | int | float) for value in entry):
            return None
        return cls(entry[0], detector=entry[1]) if len(entry) == 2 else cls(*entry)

    def beside(self, point: Point) -> Point:
        return point._replace(**self._replace(detector=self.detector or point.detector)._asdict())

    def __str__(self) -> str:
        coded = [self.fronthaul, f"{self.fronthaul_bits:g}"] * (self.fronthaul != "none")
        return "_".join(filter(None, [self.estimator, *coded, self.detector])).replace(" ", "_")


class Case(NamedTuple):
    """One simulator of a sweep."""

    label: str
    columns: dict[str, Any]  # the scenario field that the sweep varies, with its value here
    simulator: Simulator
    share: float = 1.0  # of each block's drops, for a scenario that is slow or scatters little
    adc_bits: list[int] | None = None  # in place of the sweep's


class Fronthaul(NamedTuple):
    label: str
    bits: float
    codec: Any
    where: Filter  # the points that go through it


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def checked_filter(key: str, where: Any) -> Filter:
    if not all(isinstance(w, Mapping) and set(w) <= set(Point._fields) for w in as_list(where)):
        raise ValueError(f"{key} is {where!r}. Use a mapping from {', '.join(Point._fields)}.")
    return where


def swept_values(key: str, values: Any, field: str, scenario: Scenario) -> list[Any]:
    """The distinct, valid values of a scenario field; the scenario's own if none are given."""
    if values is None:
        return [getattr(scenario, field)]
    defaults = [getattr(kind, field) for kind in (Scenario, type(scenario)) if hasattr(kind, field)]
    if getattr(scenario, field) not in defaults:
        raise ValueError(f"This experiment sweeps scenario.{field}. Set {key}=[...] instead.")
    if not as_list(values):
        raise ValueError(f"{key} is empty. Give at least one value.")
    try:
        checked = [getattr(replace(scenario, **{field: v}), field) for v in as_list(values)]
    except ValueError as error:
        raise ValueError(f"In {key}: {error}") from None
    return list(dict.fromkeys(checked))


def build_cases(
    simulator: Simulator,
    constellations: Sequence[str],
    vary: Mapping[str, Any] | None,
    cases: Mapping[str, Any] | None,
) -> list[Case]:
    """A case for each constellation, and each value in `vary` or entry in `cases`."""
    changes: dict[str, Any] = {"": {}}
    if vary and (cases or len(vary) > 1):
        raise ValueError("A sweep takes one field in study.vary, or study.cases, not more.")
    if vary:
        [(field, values)] = vary.items()
        _check_fields("study.vary", [field], simulator.scenario)
        values = swept_values(f"study.vary.{field}", values, field, simulator.scenario)
        changes = {f"{field}={value}": {field: value} for value in values}
    elif cases:
        changes = {str(label): change for label, change in cases.items() if change is not None}
    built = {}
    for constellation in constellations:
        for label, change in changes.items():
            case = _case(
                label, change, replace(simulator.scenario, constellation=constellation), simulator
            )
            case = case._replace(columns=dict(change if vary else {}))
            built[case.label, case.simulator.scenario.constellation] = case
    return list(built.values())


def _case(label: str, change: Any, scenario: Scenario, simulator: Simulator) -> Case:
    key = f"study.cases.{label}"
    if not isinstance(change, Mapping):
        raise ValueError(f"{key} is {change!r}. Map fields to values.")
    own = dict(change)
    base, channel = own.pop("scenario", scenario), own.pop("channel", simulator.channel)
    title, share, bits = own.pop("label", label), own.pop("share", 1.0), own.pop("adc_bits", None)
    if not isinstance(base, Scenario):
        raise ValueError(
            f"{key}.scenario is {base!r:.60}. Give a whole scenario, with its _target_."
        )
    check_number(f"{key}.share", share, "positive")
    _check_fields(key, own, base)
    scenario = replace(base, **{"constellation": scenario.constellation, **own})
    bits = None if bits is None else swept_values(f"{key}.adc_bits", bits, "adc_bits", scenario)
    simulator = replace(simulator, scenario=scenario, channel=channel)
    return Case(str(title), {}, simulator, min(share, 1.0), bits)


def build_fronthauls(entries: Mapping[str, Any]) -> list[Fronthaul]:
    """An entry is a codec, or {codec: name or factory, bits: [...], where: filter, **options}."""
    built = []
    for label, entry in entries.items():
        key = f"study.fronthauls.{label}"
        if label == "none":
            raise ValueError(f"{key} has the name of the unlimited fronthaul. Choose another.")
        if callable(entry) and hasattr(entry, "bits"):
            built.append(Fronthaul(str(label), entry.bits, entry, {}))
        elif isinstance(entry, Mapping) and "bits" in entry:
            options = dict(entry)
            maker, where = options.pop("codec", label), options.pop("where", {})
            for bits in dict.fromkeys(as_list(options.pop("bits"))):
                codec = (
                    maker(bits=bits, **options)
                    if callable(maker)
                    else fronthaul.codec(maker, bits=bits, **options)
                )
                built.append(Fronthaul(str(label), bits, codec, checked_filter(key, where)))
        elif entry is not None:
            raise ValueError(
                f"{key} has no bits. Give bits: [...], or a codec with that attribute."
            )
    return built


def _check_fields(key: str, names: Any, scenario: Scenario) -> None:
    known = [field.name for field in fields(scenario) if field.name != "adc_bits"]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{key} cannot change {unknown[0]!r}. Choose from {', '.join(known)}.")
