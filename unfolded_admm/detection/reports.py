"""From the access points' reports to LLRs."""

from collections.abc import Iterable

import torch
from torch import Tensor

from unfolded_admm.detection.detectors import messages
from unfolded_admm.estimators.blocks import symbols
from unfolded_admm.estimators.blocks.phases import turn
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.constellations import constellations_of
from unfolded_admm.phy.frame import Frame, checked_prior
from unfolded_admm.phy.observation import Values
from unfolded_admm.phy.report import Report


def detect(
    reports: Iterable[Report | None], prior: Values | None = None, iterations: int = 8
) -> Tensor:
    """The LLRs [..., S, M, K, B] of one slot, as in a `SlotEstimate`, from any number of reports.

    Args:
        reports: what each access point's packet decoded to, or None where it was lost.
        prior: a decoder's LLRs, like the result. A bit's own prior is not in the result.
        iterations: of expectation propagation. 1 is the linear MMSE detector.
    """
    check_count("iterations", iterations)
    arrived = _checked(reports)
    frame, real = arrived[0].frame, arrived[0].signal.real.dtype
    constellation, data = constellations_of(frame.constellation), frame.allocation
    where, batch = data.any(-1), arrived[0].signal.shape[:-3]
    bit_prior = checked_prior(prior, frame, batch, torch.float64)
    bit_prior = None if bit_prior is None else bit_prior[..., where, :, :]

    gram, matched = _statistics(arrived[0], where)
    for report in arrived[1:]:
        more = _statistics(report, where)
        gram, matched = gram + more[0], matched + more[1]
    sent = data[where] * gram.real.new_tensor([c.amplitude for c in constellation.each])
    gram, matched = gram * sent[..., None] * sent[..., None, :], matched * sent
    first, last = messages(gram, matched, constellation, iterations, bit_prior)
    ratios = symbols.hedged_llr(last, first, constellation, bit_prior).to(real)
    llr = ratios.new_zeros(*batch, *where.shape, *ratios.shape[-2:])
    llr[..., where, :, :] = ratios * data[where][..., None]
    return llr


def _statistics(report: Report, where: Tensor) -> tuple[Tensor, Tensor]:
    """Gᴴ C⁻¹ G [..., n, K, K] and Gᴴ C⁻¹ signal [..., n, K] on the n data samples."""
    symbol, bin_ = where.nonzero().mT
    g, signal = (v.to(torch.complex128) for v in (report.response, report.signal[..., where, :]))
    if report.modes is None:
        variance = report.variance[..., where, :].double()
    else:
        rows = report.modes.rows.to(g.dtype)
        g = rows @ g * report.modes.gain[..., None]
        signal = (rows[..., bin_, :, :] @ signal[..., None])[..., 0]
        variance = report.modes.variance[..., bin_, :].double()
    g = g[..., bin_, :, :] * turn(report.phases.double())[..., symbol, None, :]
    weighted = g.mH * (1 / variance)[..., None, :]
    return weighted @ g, (weighted @ signal[..., None])[..., 0]


def _checked(reports: Iterable[Report | None]) -> list[Report]:
    if not isinstance(reports, Iterable) or isinstance(reports, bytes):
        raise ValueError(f"reports is a {type(reports).__name__}. Pass a list of reports.")
    arrived = [(index, report) for index, report in enumerate(reports) if report is not None]
    if not arrived:
        raise ValueError("reports is empty, or all were lost. At least one must arrive.")
    for index, report in arrived:
        if not isinstance(report, Report):
            raise ValueError(
                f"reports[{index}] is a {type(report).__name__}. "
                "Pass what codec.decode(packet, slot.frame) returns, or None."
            )
        first = arrived[0][1]
        if report.signal.shape[:-1] != first.signal.shape[:-1] or not _same(
            report.frame, first.frame
        ):
            raise ValueError(
                f"reports[{index}] has another frame or batch than reports[{arrived[0][0]}]. "
                "Combine only reports of the same slot."
            )
    return [report for _, report in arrived]


def _same(a: Frame, b: Frame) -> bool:
    return (
        a.pilots.shape[-3:] == b.pilots.shape[-3:]
        and constellations_of(a.constellation) == constellations_of(b.constellation)
        and bool((a.allocation == b.allocation).all())
        and bool(((a.pilots - b.pilots).abs() <= 1e-4 * a.pilots.abs()).all())
    )
