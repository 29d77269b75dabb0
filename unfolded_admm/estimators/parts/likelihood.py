"""The likelihood: what the ADC's codes say of the signal."""

from typing import Any, ClassVar

from torch import Tensor, view_as_real

from unfolded_admm.estimators.blocks import cells
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.parts.part import Contract, Part, wrong_fields, wrong_tensor
from unfolded_admm.estimators.state import State, Values

_SAMPLES = "[B, S, M, N]"


def _wrong_intervals(found: Any, p: Problem) -> str | None:
    def faults(edges: cells.Cells) -> dict[str, Any]:
        wrong = {k: wrong_tensor(edge, p.y, _SAMPLES) for k, edge in edges._asdict().items()}
        if not any(wrong.values()) and (view_as_real(edges.high - edges.low) < 0).all():
            return {"low": "above its high"}
        return wrong

    return wrong_fields(found, cells.Cells, faults)


def _wrong_update(found: Any, p: Problem, s: State, *_: Any) -> str | None:
    def faults(update: cells.Update) -> dict[str, Any]:
        mean, variance = update.message
        return {
            "mean": wrong_tensor(mean, p.y, _SAMPLES),
            "variance": wrong_tensor(variance, s.from_adc.variance, "[B, S, 1, 1 or N]"),
        }

    return wrong_fields(found, cells.Update, faults)


class Likelihood(Part, name="ideal"):
    """A radio that is linear up to its ADC, whose thresholds are those of the data sheet.

    A subclass that gives other `intervals` changes both the message and the log-probability.
    """

    ROLE = "likelihood"
    CONTRACTS: ClassVar[dict[str, Contract]] = {
        "intervals": _wrong_intervals,
        "message": _wrong_update,
        "log_probability": lambda found, p, *_: wrong_tensor(found, p.y.real, _SAMPLES),
    }

    def prepare(self, p: Problem) -> Problem:
        """Once for each input, before the link is acquired from `p.linearised`."""
        return p

    def intervals(self, p: Problem) -> cells.Cells:
        """The edges `low` and `high` of each sample's quantisation interval, complex [B, S, M, N].

        The real parts are the edges of I, and the imaginary parts those of Q.
        """
        return p.cells

    def message(self, p: Problem, s: State, v: Values, moments: cells.Moments) -> cells.Update:
        """What the codes say of the signal, beyond the linear step's prediction `s.to_adc`."""
        assumed = p.ops.assumed_variance(s.to_adc.variance, v.softness, s.model_error)
        prediction, link = Message(s.to_adc.mean, assumed), p.parts.link
        options = v.cell_gain, moments, link.learns_noise, link.outlier
        update = self.update(p, prediction, s.channel.noise_power, *options)
        stated = p.ops.stated_variance(update.message.variance, update.surprise, v.rho_signal)
        return update._replace(message=Message(update.message.mean, stated))

    def update(
        self, p: Problem, prediction: Message, noise_power: Tensor, *more: Any
    ) -> cells.Update:
        """`cells.extrinsic` for this radio, with its further arguments."""
        return p.ops.adc(self.intervals(p), prediction, noise_power, *more)

    def log_probability(self, p: Problem, prediction: Message) -> Tensor:
        """Of each sample's two codes, [B, S, M, N], if the radio's input is CN(prediction).

        The prediction is in time, and its variance includes the noise. `p.layer` is the last
        layer that ran, and `p.states` holds nothing, since the call has ended.
        """
        return cells.log_probability(self.intervals(p), prediction)
