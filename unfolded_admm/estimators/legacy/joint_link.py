"""The link of models of versions 1 and 2, with the schedule and the settings that they had."""

from torch import Tensor

from unfolded_admm.estimators.blocks.distortion import Margins
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.legacy.tracker import JointTracker
from unfolded_admm.estimators.link import linearisation
from unfolded_admm.estimators.link.estimate import LinkValues
from unfolded_admm.estimators.parts.link import KnownLink, Link, TrackedLink

_SETTINGS = {
    "temperature": 1.12,
    "heat": 2.0,
    "cooling": 0.7,
    "output_odds": 0.7,
    "signal_step": 5.0,
    "symbol_step": 4.0,
    "softness": 0.87,
    **LinkValues.defaults(f"{LinkValues.PER_SLOT} {LinkValues.PER_USER}"),
}
_KNOWN = KnownLink()
_KNOWN.margins = Margins(0.2, 0.1, 0.0)


class JointLink(TrackedLink, name="joint"):
    """A constant channel in white noise. It comes with the channel estimator "joint"."""

    PAIR = "joint"

    tracker, settings, margins = JointTracker, _SETTINGS, _KNOWN.margins
    serial_layers = 0
    rejects_interference = stops_early = diagnosed = False

    def for_input(self, is_slot: bool) -> Link:
        return self if is_slot else _KNOWN

    def linearised(
        self, y: Tensor, levels: Tensor, thresholds: Tensor, power: Tensor
    ) -> tuple[Message, Tensor, Tensor]:
        return linearisation.linearised(y, levels, thresholds, power), power, 0 * power
