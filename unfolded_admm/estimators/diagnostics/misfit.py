"""What happens to a finished estimate where the model does not explain the samples."""

import warnings
from dataclasses import replace

from torch import Tensor

from unfolded_admm.estimators.diagnostics.causes import Cause, Diagnosis
from unfolded_admm.estimators.diagnostics.hint import warn_of_the_radio
from unfolded_admm.phy.checks import anywhere
from unfolded_admm.phy.constellations import Constellation, PerUser, constellations_of
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot, SlotEstimate

# Of the squared distance between neighbouring points. From there on, their clouds merge.
_MERGED = 0.07
_DOUBTFUL_LLR = 0.5  # the largest, where the model does not explain the samples
_SILENT_LLR = 0.1  # and where a user seems to send nothing


class ModelMismatchWarning(UserWarning):
    """The model does not explain the samples, so some users' bits are unreliable."""


def finished(
    estimate: Estimate,
    found: Diagnosis | None,
    given: Observation | Slot,
    training: bool,
    warn: bool = True,
) -> Estimate:
    """The estimate with its misfits and silent users marked, and their LLRs made small.

    Training is not warned.
    """
    warn = warn and not (training and estimate.signal.requires_grad)
    unexplained = estimate.distortion
    if found is not None and isinstance(estimate, SlotEstimate) and isinstance(given, Slot):
        misfit, llr = found.cause != Cause.NONE, estimate.llr
        if anywhere(misfit):
            llr = llr.where(~misfit[..., None, None, :, None], _DOUBTFUL_LLR * llr.tanh())
            unexplained = None if unexplained is None else unexplained * ~misfit
            if warn:
                warn_of_causes(found, given)
        if anywhere(silent := found.silent):
            llr = llr.where(~silent[..., None, None, :, None], _SILENT_LLR * llr.tanh())
            unexplained = None if unexplained is None else unexplained * ~silent
        if warn and anywhere(found.faulty_radio):
            warn_of_the_radio()
        estimate = replace(estimate, misfit=misfit, silent=silent, llr=llr)
    if warn and unexplained is not None:
        warn_of_misfits(unexplained, given)
    return estimate


def warn_of_causes(found: Diagnosis, slot: Slot) -> None:
    causes, offsets = found.cause.reshape(-1, found.cause.shape[-1]), found.offset.flatten()
    for cause in map(Cause, causes[causes > 0].unique().tolist()):
        where = causes == cause
        users, offset = where.any(0).nonzero()[:, 0].tolist(), offsets[where.any(1)][0].item()
        warnings.warn(
            "The model does not explain the samples. The estimate's field misfit marks the users "
            f"concerned, and their LLRs were made small. {_advice(cause, users, offset, slot)}",
            ModelMismatchWarning,
            stacklevel=2,
        )


def _advice(cause: Cause, users: list[int], offset: float, slot: Slot) -> str:
    named = ", ".join(f"user {user}" for user in users)
    if cause == Cause.PILOTS:
        return (
            "There is a signal, but it does not hold these pilots. Likely cause: a wrong slot "
            "number, scrambling identity, allocation or timing (such as l_min), or pilots that do "
            "not have DC on their first bin. Or else the users are silent, or a much louder "
            "neighbour hides them."
        )
    if cause == Cause.OFFSET:
        return (
            f"Likely cause: a frequency offset of about {offset:+.1f} subcarriers, beyond the "
            "range of the search. Give it as frequency_offset."
        )
    if cause == Cause.ROTATIONS and slot.rotations is not None and abs(abs(offset) - 1) < 0.1:
        return (
            f"The pilots match at a frequency offset of {offset:+.1f} subcarriers, but the data "
            "do not. Likely cause: a wrong DMRS port, since another port's pilots lie one "
            "subcarrier further."
        )
    if cause == Cause.ROTATIONS and slot.rotations is not None and abs(offset) > 0.5:
        return (
            f"The pilots match at a frequency offset of {offset:+.1f} subcarriers, but the data "
            "do not. Likely cause: a wrong DMRS port, which moves that offset by a subcarrier or "
            "two. If the offset is real, carrier_hz or rotations is wrong."
        )
    if cause == Cause.ROTATIONS:
        return (
            "Each OFDM symbol has a phase of its own, as in 5G NR. Likely cause: carrier_hz or "
            f"rotations is {'missing' if slot.rotations is None else 'wrong'}. A wrong "
            "constellation can look the same."
        )
    if cause == Cause.SPREADING:
        declared = bool(slot.frame.dft_spread) and slot.frame.dft_spread[users[0]]
        return (
            f"Likely cause: {named} {'does not use' if declared else 'uses'} DFT spreading "
            f"(transform precoding). Set dft_spread to {not declared} there."
        )
    return (
        f"The symbols of {named} miss the constellation. Likely causes: a wrong constellation or "
        "allocation, a missing carrier_hz, a frequency offset, or a channel that changes too fast."
    )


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
    astray = misfits(distortion, constellations_of(named)).reshape(-1, count)
    if users := [f"user {user}" for user in astray.any(0).nonzero()[:, 0].tolist()]:
        where = "The" if astray.any(1).all() else "In a part of the batch, the"
        warnings.warn(
            f"{where} symbols of {', '.join(users)} stray so far from the constellation that the "
            "estimator took them as nearly Gaussian, and their bits are unreliable. Likely causes: "
            "a wrong constellation, allocation or power, DFT spreading, "
            f"{causes}a channel that changes or outlasts the prefix, or a clipping amplifier. "
            "The estimate's distortion holds the figures.",
            ModelMismatchWarning,
            stacklevel=2,
        )
