"""The warning that a user's symbols do not fit the model."""

import warnings

from torch import Tensor

from unfolded_admm.phy.checks import anywhere
from unfolded_admm.phy.constellations import Constellation, PerUser, constellations_of
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot

# Of the squared distance between neighbouring points. From there on, their clouds merge.
_MERGED = 0.07


class ModelMismatchWarning(UserWarning):
    """A user's symbols stray so far from the constellation that the estimator hardly uses it."""


def misfits(distortion: Tensor, constellation: Constellation | PerUser) -> Tensor:
    """Where the `distortion` [..., K] leaves a prior that is nearly Gaussian, and should not."""
    distances = distortion.new_tensor([c.least_distance for c in constellation.each])
    return (distortion > _MERGED * distances.square()) & (distances > 0)


def warn_of_misfits(distortion: Tensor, observation: Observation | Slot) -> None:
    """The text leaves out values that vary from call to call, so that Python shows it once."""
    if not anywhere(distortion):
        return
    count, causes = distortion.shape[-1], "a frequency offset, a wrong channel, "
    if isinstance(observation, Slot):
        named, causes = observation.frame.constellation, "wrong pilots, "
    else:
        named, link = observation.constellation, observation.link.batch_shape
        sizes = [1] * (distortion.ndim - 1 - len(link)) + list(link)
        for axis in (axis for axis, size in enumerate(sizes) if size == 1):
            distortion = distortion.median(axis, keepdim=True).values  # over the symbols of a link
    astray = misfits(distortion, constellations_of(named)).reshape(-1, count).any(0)
    if users := [f"user {user}" for user in astray.nonzero()[:, 0].tolist()]:
        warnings.warn(
            f"The symbols of {', '.join(users)} stray so far from the constellation that the "
            "estimator took them as nearly Gaussian, and their bits are unreliable. Likely causes: "
            "a wrong constellation, allocation or power, DFT spreading, "
            f"{causes}a channel that changes or outlasts the prefix, or a clipping amplifier. "
            "The estimate's distortion holds the figures.",
            ModelMismatchWarning,
            stacklevel=2,
        )
