"""The chains of a bit error study: each estimator with each way across the fronthaul."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_admm.evaluation import points
from unfolded_admm.evaluation.points import Point
from unfolded_admm.evaluation.study import Setting
from unfolded_admm.phy import ofdm
from unfolded_admm.simulation.uplink import Drops

EVIDENCE = "evidence"  # the fronthaul that carries `Estimate.evidence` without loss


class Chain(NamedTuple):
    estimator: str
    fronthaul: str = "none"
    fronthaul_bits: float = math.inf

    def __str__(self) -> str:
        bits = f"{self.fronthaul_bits:g}" if math.isfinite(self.fronthaul_bits) else ""
        fronthaul = "" if self.fronthaul == "none" else self.fronthaul
        return " ".join(filter(None, (self.estimator, fronthaul, bits)))


UNQUANTISED = Chain("unquantised")


class Chains:
    """Built from a study's `estimators` and `fronthauls`, which read as in an NMSE sweep."""

    def __init__(
        self, setting: Setting, estimators: Mapping[str, Any], fronthauls: Mapping[str, Any]
    ) -> None:
        for key, value in ("estimators", estimators), ("fronthauls", fronthauls):
            if not isinstance(value, Mapping):
                raise ValueError(f"study.{key} is {value!r}. Use a mapping, {{name: value}}.")
        if EVIDENCE in fronthauls or UNQUANTISED.estimator in estimators:
            raise ValueError(f"The names {EVIDENCE} and {UNQUANTISED} are taken. Choose another.")
        chosen = {} if setting.codec is None else {"chosen": setting.codec}
        self.fronthauls = points.build_fronthauls({**fronthauls, **chosen})
        self.estimators = {
            str(name): setting.estimator(str(name), source)
            for name, source in estimators.items()
            if source is not None
        }
        if not self.estimators:
            raise ValueError("study.estimators is empty. Name at least one.")

    def __contains__(self, chain: Chain) -> bool:
        coded = {(fronthaul.label, fronthaul.bits) for fronthaul in self.fronthauls}
        return chain.estimator in self.estimators and chain[1:] in {*coded, ("none", math.inf)}

    def signals(self, drops: Drops, adc_bits: int) -> Iterator[tuple[Chain, Tensor]]:
        """What reaches the central unit through each chain, complex [B, L, S, D, N]."""
        observation = drops.observe(adc_bits)
        yield UNQUANTISED, ofdm.to_frequency(drops.received)[..., observation.data_subcarriers, :]
        for name, estimator in self.estimators.items():
            estimate = estimator(observation)
            if not hasattr(estimate, "signal"):
                raise ValueError(f"The estimator {name} must return Estimate(signal).")
            yield Chain(name), estimate.signal
            if estimate.evidence is not None:
                yield Chain(name, EVIDENCE), estimate.evidence.signal
            for label, bits, codec, where in self.fronthauls:
                if Point(name, observation.constellation, adc_bits, label, bits).matches(where):
                    yield Chain(name, label, bits), codec(estimate, observation)
