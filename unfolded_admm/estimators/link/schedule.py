"""After which layers each part of a slot's link is estimated anew, and when the slot stops."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layers:
    """The layers that are `listed`, and after the last of them one in `every`."""

    listed: tuple[int, ...]
    every: int

    def __contains__(self, layer: int) -> bool:
        beyond = layer - self.listed[-1]
        return layer in self.listed or (beyond > 0 and beyond % self.every == 0)


@dataclass(frozen=True)
class Schedule:
    """The last three sets of layers lie within the first."""

    channel: Layers  # and with it the noise power and the gains
    priors: Layers  # of the channel, in `wiener.py`
    phases: Layers  # and with them the CFO and the DC offset
    interference: Layers
    start_tolerance: float  # the share of the estimation error that the pilots' fit may add
    convergence_factor: float  # on the model's `convergence`


DENSE = Schedule(
    channel=Layers((0,), every=1),
    priors=Layers((0, 1, 2, 4, 6, 8, 10), every=4),
    phases=Layers((0, 1, 3), every=4),
    interference=Layers((0, 1, 3), every=4),
    start_tolerance=0.015,
    convergence_factor=1.0,
)
# The link settles long before the symbols do. These layers were chosen on validation slots.
SPARSE = Schedule(
    channel=Layers((0, 1, 2, 3, 4, 6, 8, 10), every=4),
    priors=Layers((0, 1, 2, 4, 6, 10), every=8),
    phases=Layers((0, 3, 10), every=8),
    interference=Layers((1, 3, 8), every=6),
    start_tolerance=0.1,
    convergence_factor=1.6,
)
SCHEDULES = {"dense": DENSE, "sparse": SPARSE}

_FEW_BINS, _FEW_BINS_PER_ANTENNA = 96, 2


def settles_slowly(data_bins: int, antennas: int) -> bool:
    """Whether a grant has so few data that its link needs every layer. It is cheap, too."""
    return data_bins < max(_FEW_BINS, _FEW_BINS_PER_ANTENNA * antennas)
