"""From the access points' reports to LLRs."""

from collections.abc import Iterable

import torch
from torch import Tensor

from unfolded_admm.detection import neighbours
from unfolded_admm.detection.access_point import AccessPoint, DataSamples
from unfolded_admm.detection.amplifiers import Amplifiers
from unfolded_admm.detection.detectors import Messages, messages
from unfolded_admm.detection.refit import ChannelRefit, SymbolPosterior
from unfolded_admm.estimators.blocks import symbols
from unfolded_admm.estimators.blocks.amplifiers import Distortion
from unfolded_admm.estimators.blocks.spreading import Spreading
from unfolded_admm.estimators.runtime import ops
from unfolded_admm.phy.checks import check_count, check_flag
from unfolded_admm.phy.constellations import constellations_of
from unfolded_admm.phy.frame import Frame, checked_prior
from unfolded_admm.phy.observation import Values
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.report import Report

_MOST_ROUNDS = 8  # in which the channels and the interference are estimated anew
_PASSES_A_ROUND = 3  # of expectation propagation
_FAINT = 0.25  # interference below this share of the noise needs no further round


@own_precision()
def detect(
    reports: Iterable[Report | None],
    prior: Values | None = None,
    iterations: int = 8,
    compiled: bool = False,
    amplifiers: bool = True,
) -> Tensor:
    """The LLRs [..., S, M, K, B] of one slot, as in a `SlotEstimate`, from any number of reports.

    Args:
        reports: what each access point's packet decoded to, or None where it was lost.
        prior: a decoder's LLRs, like the result. A bit's own prior is not in the result.
        iterations: of expectation propagation. 1 is the linear MMSE detector, which takes the
            channels and the interference as they were reported.
        compiled: take the estimators' kernels, on a CPU and where no gradient is needed.
        amplifiers: fit and cancel the distortion of the users' amplifiers, which all access points
            hear alike. It needs more than one iteration.
    """
    check_count("iterations", iterations)
    check_flag("amplifiers", amplifiers)
    arrived = _checked(reports)
    inputs = [prior, *(field for report in arrived for field in vars(report).values())]
    operations = ops.choose(compiled, arrived[0].signal, inputs)
    with torch.set_grad_enabled(torch.is_grad_enabled() and operations is ops.REFERENCE):
        return _detect(arrived, prior, iterations, operations, amplifiers)


def _detect(
    arrived: list[Report],
    prior: Values | None,
    iterations: int,
    operations: ops.Operations,
    amplifiers: bool,
) -> Tensor:
    frame, real = arrived[0].frame, arrived[0].signal.real.dtype
    constellation, batch = constellations_of(frame.constellation), arrived[0].signal.shape[:-3]
    samples, spreading = DataSamples.of(frame), Spreading.of(frame, frame.allocation.any(-1))
    bit_prior = checked_prior(prior, frame, batch, torch.float64)
    if bit_prior is not None:
        bit_prior = samples.taken(bit_prior.reshape(-1, *bit_prior.shape[-4:]))

    users = Amplifiers(frame, samples, batch) if amplifiers else None
    sent: Distortion | None = None

    def detected(statistics: Tensor, passes: int) -> Messages:
        gram, matched = statistics[..., :-1], statistics[..., -1]
        return messages(
            gram, matched, constellation, passes, bit_prior, operations, spreading, sent
        )

    aps = [AccessPoint.of(report, samples) for report in arrived]
    weighted = neighbours.Interference([ap.interference for ap in aps]).rejected(aps, samples.bins)
    statistics = _statistics(aps, weighted)

    # All access points together know the symbols better than each did, and so the rest too.
    refit = ChannelRefit(frame, samples, operations)
    unsettled = statistics.new_ones(len(statistics), dtype=torch.bool)
    for round_ in range(_MOST_ROUNDS if iterations > 1 else 0):
        _, message, stand_in = detected(statistics, min(iterations, _PASSES_A_ROUND))
        belief = symbols.posterior(message, constellation, bit_prior)
        on_air = [spreading.to_bins(message), spreading.to_bins(belief), stand_in]
        moving = torch.zeros_like(unsettled)
        if users is not None:
            sent, moving = users.refitted(sent, message, belief, unsettled)
        if sent is not None:
            on_air = [sent.added_to(moments) for moments in on_air]
        message, belief, stand_in = on_air
        posterior = SymbolPosterior.of(statistics[..., :-1], statistics[..., -1], stand_in)
        if len(aps) > 1:
            aps = [refit(*pair, posterior, round_) for pair in zip(aps, weighted, strict=True)]
        interference, level = neighbours.estimated(aps, posterior.draw(), message, belief, samples)
        weighted = interference.rejected(aps, samples.bins)
        statistics = _statistics(aps, weighted).where(unsettled[:, None, None, None], statistics)
        unsettled = unsettled & ((level > _FAINT) | moving)
        if not unsettled.any():
            break

    found = detected(statistics, iterations)
    own, linear = (
        symbols.llr(message, constellation, bit_prior) * samples.active[..., None]
        for message in (found.last, found.first)
    )
    llr = samples.on_grid(symbols.llr_mixture(own, linear).to(real))
    return llr.reshape(*batch, *llr.shape[1:])


def _statistics(aps: list[AccessPoint], weighted: list[Tensor]) -> Tensor:
    """The Gram matrix with the matched filter's output as its last column, [B, n, K, K + 1]."""
    return torch.cat([ap.response for ap in aps], -2).mH @ torch.cat(weighted, -2)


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
        and a.dft_spread == b.dft_spread
        and bool((a.allocation == b.allocation).all())
        and bool(((a.pilots - b.pilots).abs() <= 1e-4 * a.pilots.abs()).all())
    )
