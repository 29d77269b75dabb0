"""A slot's estimate as the central unit would see it across a perfect fronthaul."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.changing import outer_products
from unfolded_admm.estimators.blocks.spreading import on_bins
from unfolded_admm.estimators.inputs.slots import linear_evidence
from unfolded_admm.estimators.link import interference
from unfolded_admm.phy import checks, ofdm
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.report import Report
from unfolded_admm.phy.slot import Slot, SlotEstimate


@own_precision()
def report(estimate: SlotEstimate, slot: Slot) -> Report:
    """The estimate's evidence and channel without any loss, for any batch axes.

    An estimator without evidence has that of the Bussgang-linearised samples.
    """
    check_estimate(estimate, slot)
    evidence = estimate.evidence or linear_evidence(slot, estimate)
    data = slot.frame.allocation * slot.frame.amplitudes.to(slot.adc_levels).square()
    sent = ofdm.power(slot.frame.pilots) + data
    variance = evidence.variance + sent @ estimate.response_error.mT[..., None, :, :]
    signal = of_data(evidence.signal, estimate, slot)
    u = _interference(signal, variance, estimate, slot.frame)
    return Report(
        frame=slot.frame,
        signal=signal,
        response=estimate.response,
        variance=variance,
        phases=estimate.phases,
        response_error=estimate.response_error.mean(-2) * _noise_rise(u, variance, slot.frame),
        response_terms=estimate.response_terms,
        response_weights=estimate.response_weights,
        interference=u,
    )


def of_data(spectrum: Tensor, estimate: SlotEstimate, slot: Slot) -> Tensor:
    """A spectrum [..., S, M, N] without offsets, rotations and pilots, and zero off the data."""
    rotation, frame = slot.rotation(estimate.frequency_offset), slot.frame
    spectrum = ofdm.to_frequency(ofdm.to_time(spectrum) * rotation.conj())
    if estimate.window_drift is not None:
        spectrum = spectrum * ofdm.path_response(estimate.window_drift, len(frame.used))[..., None]
    received_pilots = ofdm.through_channel(_response(estimate), frame.pilots)
    return (spectrum - received_pilots) * frame.allocation.any(-1, keepdim=True)


def _response(estimate: SlotEstimate) -> Tensor:
    """That of each symbol, as a report has it."""
    return replace(estimate, window_drift=None).response_by_symbol


@torch.no_grad()
def _interference(
    signal: Tensor, variance: Tensor, estimate: SlotEstimate, frame: Frame
) -> Tensor | None:
    """U [..., M, N, J], with the directions of the residual and the power of the estimate."""
    power = estimate.interference_power
    if power is None or estimate.symbols is None or not power.any():
        return None
    data, antennas = frame.allocation.any(-1, keepdim=True), power.shape[-1]
    groups = interference.Groups.of(frame.used)
    residual = signal - ofdm.through_channel(_response(estimate), on_bins(estimate.symbols, frame))
    residual, noise = (v.reshape(-1, *v.shape[-3:]) for v in (residual, variance * data))
    counts = data.sum(0)[:, 0].to(noise)
    products = outer_products(residual, residual)[:, 0]
    covariance, samples = groups.pooled(products, counts, antennas)
    white, _ = groups.pooled(noise.sum(1), counts, antennas)
    u = interference.columns(covariance, white.where(white > 0, 1), samples, groups)
    if u is None:
        return None
    # The soft symbols have absorbed a part of the interference, so the residual shows too little.
    u = u.reshape(*power.shape, -1)
    shown = ofdm.power(u).sum((-2, -1))
    return u * (power.sum(-1) / shown.where(shown > 0, 1)).sqrt()[..., None, None]


def _noise_rise(u: Tensor | None, variance: Tensor, frame: Frame) -> Tensor | float:
    """Interference and noise over the noise, [..., 1]. An estimate's error counts noise alone."""
    if u is None:
        return 1.0
    bins = frame.allocation.any(-1).any(0)
    power = ofdm.power(u).sum(-1)[..., bins, :].mean((-2, -1))
    return 1 + (power / variance[..., bins, :].mean((-3, -2, -1)))[..., None]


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
