"""Run an algorithm on either kind of input, chunk by chunk."""

from collections.abc import Callable
from typing import Any

from unfolded_admm.estimators.problem import Observations, Problem, Result
from unfolded_admm.estimators.slots import Slots
from unfolded_admm.estimators.switch import each_of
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
    together: bool = True,
    batched: bool = True,
) -> Estimate:
    """`solve` returns the problem too, since a decoder may have changed its prior.

    Chunks may run `together`, on threads, and a chunk may hold several slots if it is `batched`.
    """
    batch, like = batch_of(observation), observation.samples
    parts = each_of(
        lambda chunk: batch.read_out(*solve(chunk())),
        batch.chunks(trust_channel, batched),
        together,
    )
    fields: dict[str, Any] = {
        name: batch.join([part[name] for part in parts]).to(
            like.dtype if first.is_complex() else like.dtype.to_real()
        )
        for name, first in parts[0].items()
    }
    if "evidence" in fields:
        fields["evidence"] = Evidence(fields["evidence"], fields.pop("variance"))
    return batch.estimate(**fields)
