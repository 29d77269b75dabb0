"""A slot's estimate as the central unit would see it across a perfect fronthaul."""

import torch
from torch import Tensor

from unfolded_admm.estimators.link.phases import Clock, phasor
from unfolded_admm.estimators.slots import linear_evidence
from unfolded_admm.phy import checks, ofdm
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.report import Report
from unfolded_admm.phy.slot import Slot, SlotEstimate


def report(estimate: SlotEstimate, slot: Slot) -> Report:
    """The estimate's evidence and channel without any loss, for any batch axes.

    An estimator without evidence has that of the Bussgang-linearised samples.
    """
    check_estimate(estimate, slot)
    evidence = estimate.evidence or linear_evidence(slot, estimate)
    data = slot.frame.allocation * slot.frame.amplitudes.to(slot.adc_levels).square()
    sent = ofdm.power(slot.frame.pilots) + data
    variance = evidence.variance + sent @ estimate.response_error.mT[..., None, :, :]
    return Report(
        frame=slot.frame,
        signal=of_data(evidence.signal, estimate, slot.frame),
        response=estimate.response,
        variance=variance,
        phases=estimate.phases,
        response_error=estimate.response_error.mean(-2),
    )


def of_data(spectrum: Tensor, estimate: SlotEstimate, frame: Frame) -> Tensor:
    """A spectrum [..., S, M, N] without the CFO and the pilots, and zero off the data."""
    cfo = estimate.frequency_offset
    clock = Clock.of(frame.starts, spectrum.shape[-2], cfo.dtype)
    rotation = clock.rotation(cfo.flatten()).view(*spectrum.shape[:-1], 1)
    spectrum = ofdm.to_frequency(ofdm.to_time(spectrum) * rotation.conj())
    pilots = frame.pilots * phasor(estimate.phases)[..., None, :]
    received_pilots = torch.einsum("...mnk,...smk->...smn", estimate.response, pilots)
    return (spectrum - received_pilots) * frame.allocation.any(-1, keepdim=True)


def check_estimate(estimate: object, slot: object) -> None:
    if not isinstance(slot, Slot) or not isinstance(estimate, SlotEstimate):
        raise ValueError(
            f"estimate is a {type(estimate).__name__} and slot a {type(slot).__name__}. "
            "Pass a Slot, and what an estimator made of it."
        )
    users = slot.frame.pilots.shape[-1]
    if estimate.signal.shape != slot.samples.shape or estimate.response.shape[-1] != users:
        raise ValueError(
            f"estimate has the signal {tuple(estimate.signal.shape)} and "
            f"{estimate.response.shape[-1]} users, but slot has {tuple(slot.samples.shape)} and "
            f"{users}. Pass the slot that it came from, and index both alike."
        )
    fields = {k: v for k, v in vars(estimate).items() if isinstance(v, Tensor) and v.numel()}
    for name, values in (fields | dict(zip("ev", estimate.evidence or (), strict=False))).items():
        label = f"estimate.{name if name in fields else 'evidence'}"
        checks.checked(label, values, "", values.dtype, values.device)
