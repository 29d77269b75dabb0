"""What the scheduler knows of a slot without hearing anything."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_admm.phy import checks, ofdm
from unfolded_admm.phy.constellations import (
    Constellation,
    PerUser,
    Told,
    constellations_of,
    with_trainable,
)
from unfolded_admm.phy.pilot_error import PilotError

SUREST = 50.0  # a prior LLR; larger ones would swallow the samples' word in float32
_MOST_UNKNOWN = 0.1  # of a user's channel power
_MOST_UNKNOWNS = 768  # taps that are checked together; more users are checked in groups


class PilotWarning(UserWarning):
    """The pilots do not determine the channel."""


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """Get one from `slot.frame`. `Slot` describes the fields."""

    pilots: Tensor  # complex [..., S, M, K]
    data: Tensor  # bool [S, M], or [S, M, K]
    constellation: Told | tuple[Told, ...]
    prefix: int
    starts: Tensor  # int [S]
    delays: tuple[float, float]
    dft_spread: tuple[bool, ...] = ()  # a flag for each user; empty stands for none
    points: Tensor | None = None  # those of `constellation`, where they need a gradient

    @property
    def constellations(self) -> Constellation | PerUser:
        if self.points is None:
            return constellations_of(self.constellation)
        return with_trainable(self.constellation, self.points)

    @property
    def allocation(self) -> Tensor:
        """`data` with an axis for the users, [S, M, 1 or K]."""
        return self.data if self.data.ndim == 3 else self.data[..., None]

    @property
    def amplitudes(self) -> Tensor:
        """Of each user's data in the pilots' units, float64 [1 or K]."""
        like = self.data.new_zeros((), dtype=torch.float64)
        return torch.stack([c.amplitude_like(like) for c in self.constellations.each])

    @property
    def used(self) -> Tensor:
        """The bins with data or a pilot in any symbol and slot, bool [M]."""
        sounded = (self.pilots != 0).any(-1).reshape(-1, self.data.shape[1])
        return self.allocation.any(-1).any(0) | sounded.any(0)

    def __repr__(self) -> str:
        symbols, bins, users = self.pilots.shape[-3:]
        return f"Frame(S={symbols}, M={bins}, K={users}, constellation={self.constellation!r:.60})"


def in_frequency_order(mask: Tensor) -> Tensor:
    """The flat places in `mask` [S, M], symbol by symbol and from the lowest frequency up."""
    places = torch.arange(mask.numel(), device=mask.device).view(mask.shape)
    return torch.fft.fftshift(places, -1)[torch.fft.fftshift(mask, -1)]


def checked_data(value: Any, pilots: Tensor) -> Tensor:
    data, shape = checks.numeric("data", value).to(pilots.device), tuple(pilots.shape[-3:])
    if data.shape not in (shape[:2], shape, (*shape[:2], 1)) or ((data != 0) & (data != 1)).any():
        raise ValueError(
            f"data has shape {tuple(data.shape)} and type {data.dtype}. Pass a bool mask "
            f"{list(shape[:2])} that is true on each symbol and bin with data, or {list(shape)} "
            "with one for each user."
        )
    data = data != 0
    if not data.any():
        raise ValueError("data is false everywhere. Mark at least one bin of one symbol.")
    if len(clashes := ((pilots != 0) & data.view(*shape[:2], -1)).nonzero()):
        symbol, bin_, user = clashes[0, -3:].tolist()
        raise ValueError(
            f"pilots is not zero on bin {bin_} of symbol {symbol}, which data marks. A bin of "
            f"user {user} carries data or a pilot; both have DC first, as the DFT does."
        )
    return data


def checked_starts(value: Any, data: Tensor, prefix: int) -> Tensor:
    symbols, bins = data.shape[:2]
    if value is None:
        return (bins + prefix) * torch.arange(symbols, device=data.device)
    starts = checks.checked("starts", value, "S", torch.float64, data.device)
    if starts.shape != (symbols,) or (starts != starts.round()).any() or (starts.diff() <= 0).any():
        raise ValueError(
            f"starts has shape {tuple(starts.shape)} and begins {starts.flatten()[:4].tolist()}. "
            f"Pass {symbols} ascending whole numbers: the first sample of each symbol's window."
        )
    return starts.long()


def checked_delays(value: Any, prefix: int, bins: int) -> tuple[float, float]:
    name, value = ("prefix", (0, prefix)) if value is None else ("delays", value)
    ends = checks.checked(name, value, "", torch.float64, torch.device("cpu"))
    if ends.shape != (2,) or not 0 <= ends[1] - ends[0] < bins:
        raise ValueError(
            f"{name} gives the delays {ends.tolist()}. Pass delays=(first, last), in samples, "
            f"ascending and less than the DFT size {bins} apart."
        )
    if 0 < ends[1] - ends[0] < 1e-3:
        raise ValueError(
            f"delays is {ends.tolist()}, which looks like seconds. Multiply it by the sample rate."
        )
    return ends[0].item(), ends[1].item()


def checked_spreading(value: Any, users: int) -> tuple[bool, ...]:
    flags = checks.numeric("dft_spread", value).flatten()
    if len(flags) not in (1, users) or ((flags != 0) & (flags != 1)).any():
        raise ValueError(
            f"dft_spread is {value!r:.60}. Pass True or False, or a list with one of them for each "
            f"of the {users} users."
        )
    return tuple((flags != 0).expand(users).tolist()) if flags.any() else ()


def checked_prior(value: Any, frame: Frame, batch: torch.Size, dtype: torch.dtype) -> Tensor | None:
    """LLRs [*batch, S, M, K, B]. An infinite one stands for a known bit."""
    if value is None:
        return None
    wanted = (*batch, *frame.pilots.shape[-3:], constellations_of(frame.constellation).bits)
    prior = checks.numeric("prior", value)
    if prior.dtype == torch.bool:
        raise ValueError("prior holds bits. Pass their LLRs, log P(1) / P(0).")
    fits = all(a in (1, b) for a, b in zip(prior.shape[::-1], wanted[::-1], strict=False))
    if prior.shape[-4:] != wanted[-4:] or prior.ndim > len(wanted) or not fits:
        raise ValueError(
            f"prior has shape {tuple(prior.shape)}, but needs [..., S, M, K, B] = {wanted}, "
            "like estimate.llr. Put 0 where there is no data or nothing is known."
        )
    if not prior.numel():
        return None
    prior = prior if prior.is_complex() else prior.to(dtype).clamp(-SUREST, SUREST)
    prior = checks.checked("prior", prior, "SMKB", dtype, frame.data.device)
    return (prior * frame.allocation[..., None]).expand(wanted)


def check_pilots(frame: Frame) -> None:
    """Refuse a user without pilots, and warn of pilots that leave much of a channel unknown."""
    pilots = frame.pilots.detach().resolve_conj()
    peaks = torch.view_as_real(pilots).flatten(-3).abs().amax(-1).reshape(-1, pilots.shape[-3])
    sounded = peaks.any(0)
    sounded[0] |= ~sounded.any()  # an empty axis would have no largest value
    pilots = pilots[..., sounded, :, :].to(torch.complex128)
    energy = ofdm.power(pilots).amax((-3, -2))
    if len(silent := ((energy == 0) & frame.allocation.any(0).any(0)).nonzero()):
        raise ValueError(
            f"pilots is zero everywhere for user {silent[0, -1].item()}, whose channel therefore "
            "cannot be estimated. Give that user pilots, or leave its column out, or pass response."
        )
    pilots = pilots * energy.clamp_min(1e-300).rsqrt()[..., None, None, :]
    taps = math.floor(frame.delays[1] - frame.delays[0]) + 1
    own = frame.allocation.any(0).mT.expand(pilots.shape[-1], -1)
    for users in torch.arange(len(own)).split(max(_MOST_UNKNOWNS // taps, 16)):
        _warn_of_unknown(PilotError(pilots[..., users], own[users], taps), users, frame)


def _warn_of_unknown(error: PilotError, group: Tensor, frame: Frame) -> None:
    if error.surely_below(_MOST_UNKNOWN):
        return
    alone = error.alone()
    if (alone > _MOST_UNKNOWN).any():
        shares, cause = alone, f"cannot tell the delays {frame.delays} apart"
        cure = "Narrow delays to where the channel lies, or send pilots on more bins."
    else:
        shares, cause = error.together(), "cannot tell the users apart"
        cure = "Give each user its own sequence, bins or symbols, or narrow delays."
    worst = shares.reshape(-1, shares.shape[-1]).amax(0)
    if users := group[worst.cpu() > _MOST_UNKNOWN].tolist():
        warnings.warn(
            f"pilots {cause}: without any noise, they leave up to {worst.max():.0%} of the channel "
            f"of users {users} unknown. {cure}",
            PilotWarning,
            stacklevel=4,
        )
