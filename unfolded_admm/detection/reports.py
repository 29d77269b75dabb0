"""From the access points' reports to LLRs."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.detection.detectors import messages
from unfolded_admm.estimators import ops
from unfolded_admm.estimators.blocks import symbols
from unfolded_admm.estimators.blocks.linear import times
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.link.channel import channel_estimator_named
from unfolded_admm.estimators.link.estimate import Given
from unfolded_admm.estimators.link.phases import phasor
from unfolded_admm.estimators.link.tracker import LinkTracker
from unfolded_admm.phy.checks import check_count
from unfolded_admm.phy.constellations import constellations_of
from unfolded_admm.phy.frame import Frame, checked_prior
from unfolded_admm.phy.observation import Values
from unfolded_admm.phy.ofdm import power
from unfolded_admm.phy.report import Report


def detect(
    reports: Iterable[Report | None],
    prior: Values | None = None,
    iterations: int = 8,
    compiled: bool = False,
) -> Tensor:
    """The LLRs [..., S, M, K, B] of one slot, as in a `SlotEstimate`, from any number of reports.

    Args:
        reports: what each access point's packet decoded to, or None where it was lost.
        prior: a decoder's LLRs, like the result. A bit's own prior is not in the result.
        iterations: of expectation propagation. 1 is the linear MMSE detector.
        compiled: take the estimators' kernels, on a CPU and where no gradient is needed.
    """
    check_count("iterations", iterations)
    arrived = _checked(reports)
    inputs = [prior, *(field for report in arrived for field in vars(report).values())]
    operations = ops.choose(compiled, arrived[0].signal, inputs)
    with torch.set_grad_enabled(torch.is_grad_enabled() and operations is ops.REFERENCE):
        return _detect(arrived, prior, iterations, operations)


def _detect(
    arrived: list[Report], prior: Values | None, iterations: int, operations: ops.Operations
) -> Tensor:
    frame, real = arrived[0].frame, arrived[0].signal.real.dtype
    constellation, data = constellations_of(frame.constellation), frame.allocation
    where, batch = data.any(-1), arrived[0].signal.shape[:-3]
    bit_prior = checked_prior(prior, frame, batch, torch.float64)
    bit_prior = None if bit_prior is None else bit_prior[..., where, :, :]
    received = [_Received.of(report) for report in arrived]

    def combined() -> tuple[Message, Message]:
        gram, matched = reduce(_added, (one.statistics() for one in received))
        return messages(gram, matched, constellation, iterations, bit_prior, operations)

    first, last = combined()
    if iterations > 1 and len(received) > 1:
        # All access points together know the symbols better than each did, and so the channels.
        belief = symbols.posterior(last, constellation, bit_prior)
        tracker = LinkTracker(Given.of(frame, torch.float64), channel_estimator_named(None)(1))
        received = [one.refitted(belief, tracker) for one in received]
        first, last = combined()
    own, linear = (
        symbols.llr(message, constellation, bit_prior) * data[where][..., None]
        for message in (last, first)
    )
    ratios = symbols.llr_mixture(own, linear).to(real)
    llr = ratios.new_zeros(*batch, *where.shape, *ratios.shape[-2:])
    llr[..., where, :, :] = ratios
    return llr


def _added(a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    return a[0] + b[0], a[1] + b[1]


class _Received(NamedTuple):
    """A report on its n data samples: signal = mixing · response · (phasors x) + white noise."""

    signal: Tensor  # complex [..., n, N]
    mixing: Tensor  # complex [..., n, N, N]
    response: Tensor  # complex [..., M, N, K]
    phasors: Tensor  # complex [..., n, K]: the phase, the amplitude, and 0 without data
    error: Tensor  # [..., K]
    bins: Tensor  # int [n]

    @classmethod
    def of(cls, report: Report) -> "_Received":
        data, exact = report.frame.allocation, torch.complex128
        where = data.any(-1)
        symbol, bins = where.nonzero().mT
        signal = report.signal[..., where, :].to(exact)
        if report.modes is None:
            rows = mixing = report.variance[..., where, :].to(exact).rsqrt().diag_embed()
        else:
            rows = report.modes.rows.to(exact) * report.modes.variance.rsqrt()[..., None]
            rows, mixing = (v[..., bins, :, :] for v in (rows, rows * report.modes.gain[..., None]))
        phasors = (
            phasor(report.phases.double())[..., symbol, :] * data[where] * report.frame.amplitudes
        )
        response, error = report.response.to(exact), report.response_error.double()
        return cls(times(rows, signal), mixing, response, phasors, error, bins)

    def statistics(self) -> tuple[Tensor, Tensor]:
        """The Gram matrix [..., n, K, K] and the matched filter's output [..., n, K]."""
        g = self.mixing @ self.response[..., self.bins, :, :] * self.phasors[..., None, :]
        return g.mH @ g, times(g.mH, self.signal)

    def refitted(self, belief: Message, tracker: LinkTracker) -> "_Received":
        """A step of expectation maximisation on the channel's error, at any delay of the window."""
        x, spread = belief.mean * self.phasors, belief.variance * power(self.phasors)
        g = self.mixing @ self.response[..., self.bins, :, :]
        residual = self.signal - times(g, x)
        gradient = self.mixing.mH @ (
            residual[..., None] * x.conj()[..., None, :] - g * spread[..., None, :]
        )
        # The curvature takes the noise as white, so that one system serves all antennas.
        weight = power(self.mixing).sum(-2).mean(-1)[..., None, None]
        products = (x.conj()[..., None] * x[..., None, :] + spread.diag_embed()) * weight

        def by_bin(values: Tensor) -> Tensor:
            flat = values.reshape(-1, *values.shape[-3:])
            total = flat.new_zeros(len(flat), self.response.shape[-3], *flat.shape[2:])
            return total.index_add(1, self.bins, flat)

        error = self.error.reshape(-1, x.shape[-1])
        correction = tracker.correction(error, by_bin(gradient.mT), by_bin(products))
        return self._replace(response=self.response + correction.reshape(self.response.shape))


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
                "Pass what codec.decode(packet, slot.frame) rephasors, or None."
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
