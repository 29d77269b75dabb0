"""The scenarios and channels that a training draws from."""

import dataclasses
import json
from functools import lru_cache
from typing import Any

import numpy as np

from unfolded_admm.configuration import instantiate
from unfolded_admm.phy.checks import check_count, check_keys, check_number
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation.scenario import Scenario, SlotScenario
from unfolded_admm.simulation.uplink import Simulator
from unfolded_admm.training.choices import choose, shares

Fields = dict[str, Any]
_PAPER_CHANNEL = {"_target_": "unfolded_admm.simulation.channels.SalehValenzuela"}


class Mix:
    """Weighted parts, each of which replaces some fields of a scenario and a channel config.

    Any scenario field, and any field of a part's channel, may be a choice (see `choose`).
    Without parts, the mix is the scenario and the channel as they are. A part has a `weight`, its
    share of the validation batches, and its own curves. Its `scenario` may hold the keys of
    `impairments.yaml`, `data_fraction` (D / M) and `pilot_fraction` (of the other bins). Its
    `channel` replaces the configured one if it has a `_target_`. `slots.mix` starts from
    `paper_slot`, and ignores `scenario` and `channel`.
    """

    def __init__(
        self,
        scenario: Fields,
        channel: Fields,
        parts: dict[str, Fields] | None,
        importance: float,
        kind: type[Scenario] = Scenario,
    ) -> None:
        self.scenario = {key: value for key, value in scenario.items() if key != "_target_"}
        self.channel, self.importance, self.kind = channel, importance, kind
        parts = {"scenario": {}} if parts is None or parts == {} else parts
        _check_parts(parts)
        weights = shares("mix", [part.get("weight", 1) for part in parts.values()])
        self.shares = {name: float(w) for name, w in zip(parts, weights, strict=True) if w}
        self.parts = parts
        # A channel may read a file or build a large model, so equal ones are built once.
        self._channel_of = lru_cache(64)(lambda text: instantiate(json.loads(text)))
        # A choice that cannot work should fail now, not an hour into the training.
        rng = np.random.default_rng(0)
        for name in self.shares:
            for _ in range(300):
                self.simulator(name, rng)

    @classmethod
    def of_slots(cls, parts: dict[str, Fields], importance: float) -> "Mix":
        return cls({}, _PAPER_CHANNEL, parts, importance, SlotScenario)

    def choose_part(self, rng: np.random.Generator) -> str:
        return list(self.shares)[rng.choice(len(self.shares), p=list(self.shares.values()))]

    def simulator(self, part: str, rng: np.random.Generator) -> Simulator:
        """Make each of the part's choices."""
        fields = self.scenario | self.parts[part].get("scenario", {})
        scenario = _scenario(
            self.kind, {k: choose(f"scenario.{k}", v, rng) for k, v in fields.items()}
        )
        own = self.parts[part].get("channel", {})
        channel = {key: choose(f"channel.{key}", value, rng) for key, value in own.items()}
        if "_target_" not in channel:
            channel = self.channel | channel
        return Simulator(scenario, self._channel_of(json.dumps(channel)), self.importance)


def drops_for(scenario: Scenario, paper_drops: int) -> int:
    """As many drops as cost what `paper_drops` of the paper's scenario do; twice that at most."""
    return min(max(round(paper_drops * _cost(Scenario()) / _cost(scenario)), 1), 2 * paper_drops)


def _cost(s: Scenario) -> float:
    """A rough count of a layer's work: the cells, the symbols and the algebra per subcarrier."""
    alphabet = constellation_named(s.constellation)
    values = len(alphabet.real_levels) if alphabet.separable else len(alphabet.points) / 2
    per_subcarrier = s.users * (values + s.antennas / 2) + s.antennas**2
    return s.aps * s.symbols * (4 * s.dft_size * s.antennas + s.data_subcarriers * per_subcarrier)


def _scenario(kind: type[Scenario], fields: Fields) -> Scenario:
    """`data_fraction` is D / M, and `pilot_fraction` the pilots' share of the other bins."""
    keys = [*(field.name for field in dataclasses.fields(kind)), "data_fraction", "pilot_fraction"]
    check_keys(fields, keys, "scenario.")
    bins = fields.get("dft_size", Scenario.dft_size)
    check_count("scenario.dft_size", bins)
    if "data_fraction" in fields:
        fields["data_subcarriers"] = max(1, round(bins * _fraction(fields, "data_fraction")))
    if "pilot_fraction" in fields:
        data = fields.get("data_subcarriers", Scenario.data_subcarriers)
        check_count("scenario.data_subcarriers", data, 1, bins)
        fields["pilot_subcarriers"] = round((bins - data) * _fraction(fields, "pilot_fraction"))
    return kind(**fields)


def _fraction(fields: Fields, key: str) -> float:
    value = fields.pop(key)
    check_number(f"scenario.{key}", value)
    if not 0 <= value <= 1:
        raise ValueError(f"scenario.{key} is {value}. Use a fraction from 0 to 1.")
    return value


def _check_parts(parts: Any) -> None:
    for name, part in parts.items() if isinstance(parts, dict) else [("", None)]:
        if (
            not isinstance(part, dict)
            or not part.keys() <= {"weight", "scenario", "channel"}
            or not all(isinstance(part.get(key, {}), dict) for key in ("scenario", "channel"))
        ):
            raise ValueError(
                f"mix is malformed at {name or parts!r}. Give each part a name, and under it "
                "only a weight, the fields of scenario and the fields of channel."
            )
