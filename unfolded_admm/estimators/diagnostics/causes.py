"""Why a slot's model does not explain its samples.

Three cheap signs raise a suspicion: the pilots gave no channel, the inter-carrier interference
contradicts the phases of the symbols, or the linear detector's output lacks the constellation's
symmetry. Only then is each likely cause tested on the linearised samples.
"""

import math
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.blocks.spreading import Spreading
from unfolded_admm.estimators.diagnostics import hint
from unfolded_admm.estimators.inputs.problem import Problem, Result
from unfolded_admm.estimators.link import matching, sync
from unfolded_admm.estimators.link.estimate import Given, LinkEstimate
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.frame import Frame

# The limits were chosen on the validation draws of `benchmarks/mistakes.py`.
_HEARD = 50.0  # the least power of a channel estimate over its own error
_CFO_SLACK = 0.02  # in subcarriers; Doppler shifts and phase noise stay within it
_CLEAR, _WEAK = 4.0, 1.0  # standard deviations
_IN_RANGE, _WIDEST = 0.3, 6.0  # CFOs that the receiver finds, and that this search does
_MOST_ANTENNAS = 4  # in that search
# See `_silent`. These were chosen on the validation draws of `benchmarks/corners.py`.
_BY_CHANCE, _BY_CHANCE_WITH_DATA = 1.15, 12.0
_KEPT, _LEAK = 0.45, 3e-3  # of a user's power by the pilots, and of the loudest user's


class Cause(IntEnum):
    NONE = 0
    UNKNOWN = 1
    PILOTS = 2
    OFFSET = 3
    ROTATIONS = 4
    SPREADING = 5


class Diagnosis(NamedTuple):
    cause: Tensor  # int [B, K]
    offset: Tensor  # [B], the CFO that the pilots show, with its known part
    faulty_radio: Tensor  # bool [B]
    silent: Tensor  # bool [B, K]


class _Symmetry(NamedTuple):
    """Viterbi and Viterbi's statistic rⁿ, for a constellation that a turn by 2π / n leaves alike.

    Gaussian noise does not move its mean. The sums are over each OFDM symbol, [B, S, K].
    """

    found: Tensor  # complex
    expected: Tensor
    variance: Tensor

    @classmethod
    def of(cls, given: Given, message: Message) -> "_Symmetry":
        each = given.constellation.each
        r, v = torch.broadcast_tensors(*message)
        data = given.data[:, given.bins].expand(-1, -1, r.shape[-1])
        parts = []
        for c, own in zip(each, torch.arange(r.shape[-1]).chunk(len(each)), strict=True):
            users = slice(int(own[0]), int(own[-1]) + 1)
            moment = sum(a**c.symmetry for a in c.points) / max(len(c.points), 1)
            shrunk = 1 / (1 + v[..., users])
            terms = _raised(r[..., users] * shrunk, c.symmetry) * data[..., users]
            expected = (_raised(shrunk, c.symmetry) * data[..., users]).sum(2) * abs(moment) ** 2
            variance = ofdm.energy(terms.mT) * abs(moment) ** 2 + 1e-20
            parts.append((terms.sum(2) * complex(moment).conjugate(), expected, variance))
        return cls(*(torch.cat(values, -1) for values in zip(*parts, strict=True)))

    def in_phase(self) -> tuple[Tensor, Tensor]:
        """What was found and what was expected over the whole slot, in deviations, [B, K]."""
        deviation = (self.variance.sum(1) / 2).sqrt()
        return self.found.real.sum(1) / deviation, self.expected.sum(1) / deviation

    def at_any_phase(self) -> Tensor:
        """What was found, in deviations [B, K], if each OFDM symbol may have its own phase."""
        count = (self.expected > 0).sum(1)
        total = (ofdm.power(self.found) / self.variance).sum(1)
        return 2 * (total.sqrt() - count.sqrt())


@torch.no_grad()
def diagnose(p: Problem, result: Result, frame: Frame) -> Diagnosis:
    """`p` holds the link as the pilots gave it."""
    cause, offset = _causes(p, result, frame)
    faulty = torch.zeros_like(offset, dtype=torch.bool)
    if result.prediction is not None and p.parts.likelihood.ours:
        faulty = hint.has_faults(p, result.prediction) & (cause == Cause.NONE).all(-1)
    silent = _silent(p, result) & (cause == Cause.NONE)
    return Diagnosis(cause, offset + p.known_offset, faulty, silent)


def _silent(p: Problem, result: Result) -> Tensor:
    """Bool [B, K]. Noise alone gives a channel estimate about the power of its own error.

    A weak user's rises far above that once the data refine it. That of noise rises a little too,
    since the symbols are fitted to it, so the pilots' ratio counts twice. Where pilots are few,
    loud users leak into the estimate too. The data then take most of it away again.
    """
    given = p.given
    assert given is not None
    assert p.link is not None
    assert result.link is not None
    first, last = (link.power(given).sum(1) for link in (p.link, result.link))
    by_pilots = first / (p.link.error.sum(1) + 1e-20)
    if result.by_linear is None:  # no layer has refined the link
        return by_pilots < _BY_CHANCE
    by_data = last / (result.link.error.sum(1) + 1e-20)
    leaked = (last < _KEPT * first) & (last < _LEAK * last.amax(-1, keepdim=True))
    if leaked.any():
        leaked = leaked & (_Symmetry.of(given, result.by_linear).in_phase()[0] < _CLEAR)
    return leaked | (by_pilots.square() * by_data < _BY_CHANCE_WITH_DATA)


def _causes(p: Problem, result: Result, frame: Frame) -> tuple[Tensor, Tensor]:
    given, link, message = p.given, p.link, result.by_linear or result.to_symbols
    assert given is not None
    assert link is not None
    assert message is not None
    found, expected = _Symmetry.of(given, message).in_phase()
    astray = found < 0.6 * expected - 1
    nobody_fits = ~((found > 2 * _CLEAR) & (found > 0.8 * expected)).any(-1)
    if result.distortion is not None:
        astray = astray | (result.distortion[:, 0, 0] > 0.3)
    faint = (link.power(given).sum(1) < _HEARD * link.error.sum(1)) & (found < _CLEAR)
    unheard, contradicted = _somebody_sends(p, faint.all(-1)), _phases_contradicted(given, result)
    cause, offset = torch.zeros_like(astray, dtype=torch.long), link.phases.offset
    if not (astray.any() or unheard.any() or contradicted.any()):
        return cause, offset

    declared, other = _symmetries(p, given, link, frame)
    (found, expected), apart = declared.in_phase(), declared.at_any_phase()
    flipped = other.at_any_phase()
    lost = astray & (found < 0.3 * expected) & (expected > 2 * _CLEAR)
    cause[lost & (found < _CLEAR)] = Cause.UNKNOWN
    cause[contradicted] = Cause.ROTATIONS
    turned = (apart > _CLEAR) & (found < 0.5 * expected) & (found < 0.7 * apart)
    cause[2 * (turned & astray).sum(-1) > (apart > _CLEAR).sum(-1)] = Cause.ROTATIONS
    cause[astray & (flipped > _CLEAR) & (flipped > apart + _CLEAR / 2)] = Cause.SPREADING
    if given.pilots.any():
        offset, matches = _pilots_offset(p, given)
        suspect = (astray.any(-1) & nobody_fits) | unheard | contradicted
        cause[suspect & matches & (offset.abs() > _IN_RANGE)] = Cause.OFFSET
        cause[(unheard | contradicted) & ~matches] = Cause.PILOTS
    return cause, offset


def _somebody_sends(p: Problem, faint: Tensor) -> Tensor:
    """Bool [B]: of the slots in which all users are `faint`, those that hold more than noise."""
    given, link = p.given, p.link
    assert given is not None
    assert link is not None
    if given.delays is None or not faint.any():
        return faint & False
    assert p.linearised is not None
    spectrum = given.clock.spectrum(p.linearised.mean - link.dc, link.phases)
    power = ofdm.power(spectrum).mean((1, 3))
    used = (given.data + given.pilot_power).sum((1, 3)) > 0
    inside, outside = ((power * bins).sum(-1) / bins.sum(-1) for bins in (used, ~used))
    sending = inside > 1.5 * outside
    if given.knows_noise:
        sending = sending | (given.input_power > 2 * link.noise_power).flatten(1).any(-1)
    if link.interference is not None:
        sending = sending | (ofdm.energy(link.interference.flatten(1)) > 0.2 * power.sum(-1))
    return faint & sending


def _phases_contradicted(given: Given, result: Result) -> Tensor:
    """Bool [B]: the phase does not advance from symbol to symbol as it does inside the symbols.

    An oscillator does both alike. With pilots in most symbols, other steps are tracked anyway.
    """
    link, clock = result.link, given.clock
    assert link is not None
    by_ici, steps = link.phases.by_ici, clock.starts.diff()
    gaussian = any(c.gaussian for c in given.constellation.each)  # which fits any ICI
    if by_ici is None or given.scattered_pilots or not len(steps) or gaussian:
        return torch.zeros_like(link.phases.offset, dtype=torch.bool)
    power = link.power(given).sum(1)[:, None] * given.phase_matters
    power = power * (given.data + given.pilot_power).sum(2).sign().unfold(1, 2, 1).prod(-1)
    advance = (link.phases.angles(clock).diff(dim=1) * power).sum(-1) / (power.sum(-1) + 1e-20)
    beyond = advance / (2 * math.pi * steps) + (link.phases.offset - by_ici.mean)[:, None]
    counted = power.sum(-1) > 0
    spread = ((beyond.square() * counted).sum(1) / (counted.sum(1) + 1e-9)).sqrt()
    return spread > _CFO_SLACK + _CLEAR * by_ici.variance.sqrt()


def _pilots_offset(p: Problem, given: Given) -> tuple[Tensor, Tensor]:
    """The CFO [B] beyond its known part, and whether the pilots match there beyond chance."""
    assert p.linearised is not None
    assert p.link is not None
    rows, pilots = matching.densest(given.pilots)
    y = given.clock.without_known(p.linearised.mean - p.link.dc)[:, rows, :, :_MOST_ANTENNAS]
    offset, match = matching.best_offset(y, pilots, given.window, _WIDEST)
    # Antennas may all hear the same, so only the symbols, users and resolved delays count.
    band = (pilots != 0).any(-1).any(1).sum(-1) / y.shape[2]
    terms = (pilots != 0).any(2).sum((1, 2)) * (1 + (given.window[1] - given.window[0]) * band)
    # Wrong pilots match best at a random CFO, seldom one in range, so there a weak match will do.
    # Right pilots give no more than that on a narrow band at a low SNR.
    least = torch.where(offset.abs() > _IN_RANGE, _CLEAR, _WEAK)
    return offset, 2 * terms.sqrt() * (match.sqrt() - 1) > least


def _symmetries(
    p: Problem, given: Given, link: LinkEstimate, frame: Frame
) -> tuple[_Symmetry, _Symmetry]:
    """Of a linear receiver's output, as it is declared and with each user's spreading reversed."""
    assert p.linearised is not None
    y = Message(p.linearised.mean, p.linearised.variance + link.noise_power)
    on_bins = sync.equalised(given, p.channel, y)
    flags = frame.dft_spread or (False,) * given.pilots.shape[-1]
    kept = frame.allocation.any((0, 2)).expand(len(frame.starts), -1)
    reverse = Spreading.of(replace(frame, dft_spread=tuple(not flag for flag in flags)), kept)
    declared, other = (s.to_symbols(*on_bins) for s in (given.spreading, reverse))
    return _Symmetry.of(given, declared), _Symmetry.of(given, other)


def _raised(values: Tensor, exponent: int) -> Tensor:
    """A complex `pow` takes logarithms, and is many times slower."""
    if exponent % 2:
        return math.prod([values] * (exponent - 1), start=values)
    return _raised(values * values, exponent // 2)
