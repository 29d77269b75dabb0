"""Run an algorithm on either kind of input, chunk by chunk."""

from collections.abc import Callable
from typing import Any

from unfolded_admm.estimators.problem import Observations, Problem, Result
from unfolded_admm.estimators.slots import Slots
from unfolded_admm.phy.observation import Estimate, Evidence, Observation
from unfolded_admm.phy.slot import Slot


def batch_of(observation: Observation | Slot) -> Observations | Slots:
    if not isinstance(observation, Observation | Slot):
        raise ValueError(
            f"An estimator takes a Slot or an Observation, not a {type(observation).__name__}. "
            "Build one from the samples and what the receiver knows."
        )
    return Slots(observation) if isinstance(observation, Slot) else Observations(observation)


def estimate(
    solve: Callable[[Problem], tuple[Problem, Result]],
    observation: Observation | Slot,
    trust_channel: bool = False,
) -> Estimate:
    """`solve` returns the problem too, since a decoder may have changed its prior."""
    batch = batch_of(observation)
    chunks = [batch.read_out(*solve(p)) for p in batch.problems(trust_channel)]
    fields: dict[str, Any] = {name: batch.join([c[name] for c in chunks]) for name in chunks[0]}
    if "evidence" in fields:
        fields["evidence"] = Evidence(fields["evidence"], fields.pop("variance"))
    return batch.estimate(**fields)
