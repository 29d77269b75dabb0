"""Transform coding in the channel's eigenmodes, with reliable users sent as symbols."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_admm.fronthaul import profile, trellis
from unfolded_admm.fronthaul.allocation import allocate, levels_of, quantise
from unfolded_admm.fronthaul.base import Codec, check_switch
from unfolded_admm.fronthaul.bits import Reader
from unfolded_admm.fronthaul.decisions import choose_users
from unfolded_admm.fronthaul.modes import Modes, eigenmodes
from unfolded_admm.fronthaul.payload import Coded, SlotLink
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.link import Link
from unfolded_admm.phy.observation import Estimate
from unfolded_admm.phy.quantisers import MAX_BITS

AIMS = ("nmse", "detection")
VARIANTS = 16
# For detection, a mode counts by this power of the share of its variance that is not noise. 0 is
# the least squared error; on validation drops, bit errors are fewest between 0.5 and 1.
_SHARE_EXPONENT = 0.75


class _Plan(NamedTuple):
    """How the remainder is coded. Both ends derive it from the link and the side information."""

    code: Tensor  # int [B], the variant and the variance profile
    vectors: Tensor  # complex [B, D, N, N]
    deviation: Tensor  # [B, D, N, 1], of a coefficient's real or imaginary part
    bits: Tensor  # int [B, D, N, 1], likewise
    priority: Tensor  # [B, D, N, 1], the weight of its squared error in deviations
    margin: Tensor  # [B], above 1 where a rounded link gives the same plan


@dataclass
class Transform(Codec):
    """signal = G b + remainder, where b holds decisions on some users and zero for the others.

    The remainder is rotated into the eigenmodes of the other users' channel, and each mode gets
    0 to 8 bits per real dimension. A slot is long enough for trellis-coded quantisation. Its
    interferers count among those users, since the central unit must hear them to reject them.

    Args:
        bits: the mean per real dimension, decisions included; fractions are allowed.
        aim: "nmse" sends `estimate.signal` with the least squared error. "detection" sends
            `estimate.evidence`, if there is one, and spends less on modes that hold mostly noise.
        symbols: whether users may be sent as symbols.
    """

    name: ClassVar[str] = "transform"
    makes_room: ClassVar[bool] = True
    bits: float
    aim: str = "nmse"
    symbols: bool = True

    def __post_init__(self) -> None:
        bits: object = self.bits
        if isinstance(bits, bool) or not isinstance(bits, Real) or not 0 < self.bits <= MAX_BITS:
            raise ValueError(f"bits is {bits!r}. Use a number above 0 and up to {MAX_BITS}.")
        if self.aim not in AIMS:
            raise ValueError(f"aim {self.aim!r} is unknown. Choose from {', '.join(AIMS)}.")
        check_switch("symbols", self.symbols)

    def _source(self, estimate: Estimate) -> Tensor:
        if self.aim == "detection" and estimate.evidence is not None:
            return estimate.evidence.signal
        return estimate.signal

    def settings(self) -> str:
        return self.aim

    def write(self, signal: Tensor, symbols: Tensor | None, link: Link) -> Coded:
        response, interference, unit = _normalised(link)
        signal = signal / unit
        sent = torch.zeros_like(response[:, 0, 0], dtype=torch.bool)
        labels = torch.zeros_like(response[:, :, 0], dtype=torch.long)
        budget = self.room(link) - link.users
        if self.symbols and symbols is not None and budget > 0:
            constellation = constellation_named(link.constellation)
            extrinsic = self.aim == "detection"
            sent, labels = choose_users(
                signal, symbols, response, interference, constellation, budget, extrinsic
            )
        decided = _decided(response, sent, labels, link)
        remainder = signal - decided
        variants = 1 if isinstance(link, SlotLink) else VARIANTS  # a slot's channel is not rounded
        plan = self._safe_plan(
            remainder, _undecided(response, sent, interference), self._pairs(sent, link), variants
        )
        parts = torch.view_as_real(_rotated(remainder, plan.vectors))
        if isinstance(link, SlotLink):
            cells = trellis.quantise(parts / plan.deviation, plan.bits, plan.priority)
        else:
            cells = quantise(parts / plan.deviation, plan.bits)
        return _coded(sent, labels, cells, plan, decided, unit, link)

    def read(self, side: Tensor, reader: Reader, link: Link) -> Coded:
        response, interference, unit = _normalised(link)
        sent = reader.take((side[:, None] & 1).expand(1, link.users)).bool()
        labels = reader.take(_label_widths(sent, link))
        variant, code = divmod(int(side) >> 1, 1 << profile.PROFILE_BITS)
        modes = eigenmodes(_undecided(response, sent, interference), variant)
        plan = self._plan(modes, side.new_tensor([code]), self._pairs(sent, link), variant)
        cells = reader.take(plan.bits.expand(-1, -1, -1, 2))
        return _coded(sent, labels, cells, plan, _decided(response, sent, labels, link), unit, link)

    def _pairs(self, sent: Tensor, link: Link) -> Tensor:
        """The bits left for the remainder [B], in pairs: real and imaginary parts go alike."""
        spent = sent.any(-1) * link.users + _label_widths(sent, link).sum((1, 2))
        return (self.room(link) - spent).clamp_min(0) // 2

    def _safe_plan(
        self, remainder: Tensor, response: Tensor, pairs: Tensor, variants: int
    ) -> _Plan:
        """For each block the first variant that is safe against rounding, or else the safest."""

        def attempt(rows: Tensor, variant: int) -> _Plan:
            modes = eigenmodes(response[rows], variant)
            energy = ofdm.power(_rotated(remainder[rows], modes.vectors))
            code = profile.fit_profile(modes.power.flatten(1), energy.flatten(1))
            return self._plan(modes, code, pairs[rows], variant)

        best = attempt(torch.arange(len(pairs), device=pairs.device), 0)
        for variant in range(1, variants):
            rows = (best.margin < 1).nonzero()[:, 0]
            if not len(rows):
                break
            other = attempt(rows, variant)
            safer = other.margin > best.margin[rows]
            for kept, new in zip(best, other, strict=True):
                kept[rows[safer]] = new[safer]
        return best

    def _plan(self, modes: Modes, code: Tensor, pairs: Tensor, variant: int) -> _Plan:
        power = modes.power.flatten(1)
        variance = priority = profile.variance(code, power)
        if self.aim == "detection":
            priority = variance * profile.signal_share(code, power) ** _SHARE_EXPONENT
        # The priority grows about as the square of the power at most.
        bits, margin = allocate(priority, 2 * modes.power_error.flatten(1), pairs, variant)
        vector_margin = modes.margin.flatten(1).where(bits > 0, torch.inf).amin(-1)
        shape = (*modes.power.shape, 1)
        return _Plan(
            code=code + (variant << profile.PROFILE_BITS),
            vectors=modes.vectors,
            deviation=(variance / 2).sqrt().view(shape),
            bits=bits.view(shape),
            priority=priority.view(shape),
            margin=torch.minimum(margin, vector_margin),
        )


def _normalised(link: Link) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of G given its estimate, and U, in units [B, 1, 1] of the RMS at an antenna."""
    response = link.data_response() * (1 / (1 + link.channel_error))[:, None, None, None]
    interference = link.interference if isinstance(link, SlotLink) else None
    interference = response[..., :0] if interference is None else interference
    least = 1e-12 * link.adc_levels.square().amax(-1)
    power = torch.view_as_real(response).square().sum((3, 4)).mean((1, 2))
    power = power + ofdm.power(interference).sum(-1).mean((1, 2))
    unit = (power + link.noise_power + least).sqrt()[:, None, None]
    return response * (1 / unit[..., None]), interference * (1 / unit[..., None]), unit


def _undecided(response: Tensor, sent: Tensor, interference: Tensor) -> Tensor:
    """The channel of all that the remainder holds, [B, D, N, K + J]."""
    return torch.cat([response * ~sent[:, None, None], interference], -1)


def _label_widths(sent: Tensor, link: Link) -> Tensor:
    widths = sent * constellation_named(link.constellation).bits
    return widths[:, None].expand(-1, len(link.data_subcarriers), -1)


def _decided(response: Tensor, sent: Tensor, labels: Tensor, link: Link) -> Tensor:
    decisions = constellation_named(link.constellation).tensor(response)[labels] * sent[:, None]
    return (response @ decisions[..., None])[..., 0]


def _rotated(signal: Tensor, vectors: Tensor) -> Tensor:
    return (signal[..., None, :] @ vectors.conj())[..., 0, :]


def _coded(
    sent: Tensor,
    labels: Tensor,
    cells: Tensor,
    plan: _Plan,
    decided: Tensor,
    unit: Tensor,
    link: Link,
) -> Coded:
    levels = (trellis.levels_of if isinstance(link, SlotLink) else levels_of)(cells, plan.bits)
    coefficients = torch.view_as_complex(levels * plan.deviation)
    signal = (decided + (plan.vectors @ coefficients[..., None])[..., 0]) * unit
    has_mask = sent.any(-1, keepdim=True).long()
    widths = has_mask.expand_as(sent), _label_widths(sent, link), plan.bits.expand_as(cells)
    return Coded(
        side=plan.code << 1 | has_mask[:, 0],
        values=torch.cat([field.flatten(1) for field in (sent.long(), labels, cells)], 1),
        widths=torch.cat([field.flatten(1) for field in widths], 1),
        signal=signal,
        basis=plan.vectors * (plan.bits.mT > 0),
    )
