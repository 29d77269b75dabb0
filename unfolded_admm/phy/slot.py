"""What an access point hears and knows of several OFDM symbols on one channel."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import checks, frame, ofdm
from unfolded_admm.phy.constellations import as_told, trainable_points
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.observation import Estimate, Evidence, Values
from unfolded_admm.phy.quantisers import midpoints


class Slot:
    """The ADC output of S OFDM symbols, with the pilots. It cannot be changed once it is built.

    `samples` alone sets the batch axes `...`, the device and the precision. Bins have DC first.

    Pilots may fill symbols or single bins, and users may share them or take turns. Unless the
    channel is given, a user without pilots is an error, and pilots that would leave a tenth of a
    channel unknown at 40 dB get a `PilotWarning`. `frame` holds what the scheduler knows.

    A point's label is its index, most significant bit first. The BPSK of TS 38.211 is
    `np.array([1 + 1j, -1 - 1j]) / np.sqrt(2)`.

    Sample t of symbol s is what it would be without `rotations` and `frequency_offset`, times
    `rotations[s] * exp(2πj * frequency_offset * (starts[s] + t) / M)`.

    Args:
        samples: complex [..., S, M, N], the ADC output with the prefixes removed.
        pilots: complex [..., S, M, K], zero where a user sends no pilot. Named data has power 1.
        data: bool [S, M], where all users send data, or [S, M, K], where each does.
        adc_levels: [Q], [..., N, Q] or [..., 1, Q], ascending, in the units of `samples`.
        constellation: "bpsk", "qpsk", "8psk", "16psk", "16qam", "64qam", "256qam", "gaussian", an
            array of points in the pilots' units, or a list with one of these for each user.
            Points that need a gradient get one, as pilots do.
        prefix: the cyclic prefix, in samples.
        starts: int [S], each window's first sample; (M + prefix) * arange(S) by default.
        delays: the first and last delay of the channel, in samples; (0, prefix) by default.
            Start the windows a few samples early, so that no path comes before 0.
        adc_thresholds: like `adc_levels`, with Q-1 values; the midpoints by default.
        noise_power: a number or [..., N], per complex sample; learned if absent.
        input_power: a number or [..., N], the mean power at the inputs of 1-bit ADCs, which hide
            it. By default its mean over the antennas is what the levels suit best.
        response: complex [..., M, N, K] at the slot's first sample, where the channel is known.
        taps: complex [..., R, N, K], in place of `response` = fft(taps, M).
        response_by_symbol: complex [..., S, M, N, K], in place of either for a channel that
            changes. It is the mean over each symbol's window, without the frequency offset.
        prior: [..., S, M, K, B], a decoder's LLRs in the convention of `SlotEstimate.llr`.
        rotations: complex [..., S], a known phasor on each whole symbol, such as 5G NR's phase
            compensation (TS 38.211, 5.4).
        frequency_offset: a number or [...], the known part of the carrier frequency offset (CFO),
            in subcarriers. The receiver searches a quarter of a subcarrier on either side of it.
        dft_spread: True, or a list with a flag for each user, for transform precoding (SC-FDMA).
            In each OFDM symbol, such a user puts the unitary DFT of its symbols on its data bins,
            from the lowest frequency up. `symbols`, `llr` and `prior` hold its i-th symbol on its
            i-th data bin in that order.
    """

    samples: Tensor
    cells: Tensor  # int [..., S, M, N, 2], the ADC cell of each real and imaginary part
    frame: Frame
    adc_levels: Tensor  # [..., N, Q]
    adc_thresholds: Tensor
    noise_power: Tensor | None  # [..., N]
    input_power: Tensor | None
    response: Tensor | None  # that of the first symbol, where `response_by_symbol` is given
    response_by_symbol: Tensor | None
    prior: Tensor | None
    rotations: Tensor | None = None  # [..., S]
    frequency_offset: Tensor | None = None  # float64 [...]

    _BATCHED: ClassVar[list[str]] = [
        *("samples", "cells", "adc_levels", "adc_thresholds"),
        *("noise_power", "input_power", "response", "response_by_symbol", "prior"),
        *("rotations", "frequency_offset"),
    ]

    def __init__(
        self,
        samples: Values,
        *,
        pilots: Values,
        data: Values,
        adc_levels: Values,
        constellation: str | Values | Sequence[str | Values] = "qpsk",
        prefix: int,
        starts: Values | None = None,
        delays: tuple[float, float] | None = None,
        adc_thresholds: Values | None = None,
        noise_power: Values | None = None,
        input_power: Values | None = None,
        response: Values | None = None,
        taps: Values | None = None,
        prior: Values | None = None,
        response_by_symbol: Values | None = None,
        rotations: Values | None = None,
        frequency_offset: Values | None = None,
        dft_spread: bool | Sequence[bool] = False,
    ) -> None:
        given = checks.numeric("samples", samples)
        real = checks.precision_of(given)
        y = checks.checked("samples", given, "SMN", real.to_complex(), given.device)
        batch, sizes = y.shape[:-3], dict(zip("SMN", y.shape[-3:], strict=True))

        def fitted(name: str, value: Any, axes: str, dtype: torch.dtype = real) -> Any:
            if value is None:
                return None
            own = axes.replace("n", "")  # n is an antenna axis that may be absent, or of size 1
            tensor = checks.checked(name, value, own, dtype, y.device).clone()
            return _expanded(name, tensor, batch, axes, sizes)

        prefix = prefix.item() if np.shape(prefix) == () and hasattr(prefix, "item") else prefix
        checks.check_count("prefix", prefix, least=0)
        shared = checks.checked("pilots", pilots, "SMK", y.dtype, y.device).clone()
        sizes["K"] = _expanded("pilots", shared, batch, "SMK", sizes).shape[-1]
        mask = frame.checked_data(data, shared)
        schedule = Frame(
            pilots=shared,
            data=mask,
            constellation=as_told(constellation, sizes["K"]),
            prefix=prefix,
            starts=frame.checked_starts(starts, mask, prefix),
            delays=frame.checked_delays(delays, prefix, sizes["M"]),
            dft_spread=frame.checked_spreading(dft_spread, sizes["K"]),
            points=trainable_points(constellation, y),
        )
        levels = fitted("adc_levels", adc_levels, "nQ")
        thresholds = fitted("adc_thresholds", adc_thresholds, "nQ")
        thresholds = midpoints(levels) if thresholds is None else thresholds
        checks.check_adc(levels, thresholds)
        exact, cells = checks.snap_to_levels(y.movedim(-1, -3), levels)
        by_symbol = fitted("response_by_symbol", response_by_symbol, "SMNK", y.dtype)
        vars(self).update(
            samples=exact.movedim(-3, -1),
            cells=cells.movedim(-4, -2),
            frame=schedule,
            adc_levels=levels,
            adc_thresholds=thresholds,
            noise_power=fitted("noise_power", noise_power, "n"),
            input_power=fitted("input_power", input_power, "n"),
            response=_response(
                fitted("response", response, "MNK", y.dtype),
                fitted("taps", taps, "RNK", y.dtype),
                by_symbol,
                sizes["M"],
            ),
            response_by_symbol=by_symbol,
            prior=frame.checked_prior(prior, schedule, batch, real),
            rotations=_phasors(fitted("rotations", rotations, "S", y.dtype)),
            frequency_offset=_known_offset(frequency_offset, y),
        )
        self._check_powers()
        if self.response is None:
            frame.check_pilots(schedule)

    @property
    def batch_shape(self) -> torch.Size:
        return self.samples.shape[:-3]

    def __len__(self) -> int:
        return checks.length(self)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        """Select along the batch axes."""
        batch = self.batch_shape
        select = _selector(batch, index, self.samples.device)
        pilots = self.frame.pilots
        pilots = pilots if pilots.ndim == 3 else select(pilots.expand(*batch, -1, -1, -1))
        return self._mapped(select, replace(self.frame, pilots=pilots))

    def rotation(self, frequency_offset: Tensor | None = None) -> Tensor:
        """The factor [..., S, M, 1] of `rotations` and a CFO [...], by default the known one.

        The rest of another CFO acts from the first window on, as in a `SlotEstimate`.
        """
        size, starts = self.samples.shape[-2], self.frame.starts[:, None].double()
        known = starts.new_zeros(()) if self.frequency_offset is None else self.frequency_offset
        whole = known if frequency_offset is None else frequency_offset.double()
        known, whole = (2j * torch.pi / size * v[..., None, None] for v in (known, whole))
        between = (known * starts[0] + whole * (starts - starts[0])).exp().to(self.samples)
        between = between if self.rotations is None else between * self.rotations[..., None]
        within = (whole * torch.arange(size, device=starts.device)).exp().to(self.samples)
        return (between * within)[..., None]

    def _stand_in(self) -> Self:
        """One slot of these sizes, from which an empty batch's estimate takes its shapes."""
        batch, pilots = len(self.batch_shape), self.frame.pilots
        schedule = replace(self.frame, pilots=pilots.new_ones(pilots.shape[-3:]))
        result = self._mapped(lambda field: field.new_ones(field.shape[batch:]), schedule)
        levels = result.adc_levels.cumsum(-1) - 1
        vars(result).update(adc_levels=levels, adc_thresholds=midpoints(levels))
        return result

    def with_prior(self, prior: Values | None) -> Self:
        """A copy with another `prior`."""
        result, real = copy.copy(self), self.adc_levels.dtype
        vars(result)["prior"] = frame.checked_prior(prior, self.frame, self.batch_shape, real)
        return result

    def to(self, device: torch.device | str) -> Self:
        """A copy on `device`."""
        checks.check_device(device)
        moved = {k: v.to(device) for k, v in vars(self.frame).items() if isinstance(v, Tensor)}
        return self._mapped(lambda field: field.to(device), replace(self.frame, **moved))  # type: ignore[arg-type]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Slot is checked when it is built, so {name} is fixed. Build anew.")

    def __repr__(self) -> str:
        antennas, levels = self.adc_levels.shape[-2:]
        return f"Slot(batch={tuple(self.batch_shape)}, N={antennas}, Q={levels}, {self.frame})"

    def _mapped(self, function: Callable[[Tensor], Tensor], schedule: Frame) -> Self:
        result = copy.copy(self)
        present = (name for name in self._BATCHED if getattr(self, name) is not None)
        vars(result).update({k: function(getattr(self, k)) for k in present}, frame=schedule)
        return result

    def _check_powers(self) -> None:
        if self.noise_power is not None:
            checks.non_negative("noise_power", self.noise_power)
        if self.input_power is not None:
            least = 0 if self.noise_power is None else self.noise_power
            if (checks.non_negative("input_power", self.input_power) <= least).any():
                raise ValueError(
                    "input_power is zero, or not above noise_power. Give the power of the signal "
                    "and the noise together, in the units of samples squared."
                )


class Prediction(NamedTuple):
    """Each sample at the radio's input, as the other samples predict it. It has no gradient."""

    mean: Tensor  # in time, complex [..., S, M, N]
    variance: Tensor  # [..., S, 1, N], with the noise
    parts: Any  # those of the model, whose likelihood gives the codes' probability under it
    layer: int = 0  # the index of the last one that ran


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SlotEstimate(Estimate):
    """An estimator's output for a slot, in the units of the samples.

    Only `unfolded` and `ep` refine the link. The others keep what the pilots gave, and the ADMMs'
    LLRs borrow the variance of `lmmse`.

    Attributes:
        signal: complex [..., S, M, N], the unitary DFT of the ADC's input without noise and DC.
            The offsets and rotations are still in it, and so is any interference.
        symbols: complex [..., S, M, K], zero without data.
        evidence: a signal like `signal`, and the variance [..., S, 1, N].
        llr: [..., S, M, K, B], log P(1) / P(0) of TS 38.211's bits, without the bit's own prior.
            Zero without data, and for bits that a user lacks. PSK is Gray-labelled, with 0 at +1.
        response: complex [..., M, N, K] in the first symbol. On unused bins it is extrapolated,
            or 0 outside a band that is cut into subbands.
        response_error: [..., N, K], its error power on a used bin.
        noise_power: [..., N], as given or as learned.
        frequency_offset: [...], in subcarrier spacings, with the known part; the users' mean by
            power.
        clock_offset_ppm: [...], by which the receiver's samples lie further apart than the users'.
        phases: [..., S, K], by which each user's channel has turned, beyond the offset.
        dc: complex [..., N], the DC offset; 0 where it is within chance.
        interference_power: [..., M, N], on each bin, of signals that the slot does not declare.
        misfit: bool [..., K], where the model clearly does not explain the samples. A
            `ModelMismatchWarning` then names the likely cause, and those LLRs stay within ±0.5.
        silent: bool [..., K], where a user's channel is no stronger than noise would make it, as
            when it missed its grant. Those LLRs stay within ±0.1.
        response_terms: complex [..., Q, M, N, K], and
        response_weights: complex [..., S, Q, K], the short form of `response_by_symbol`.
        window_drift: [..., S], the samples by which each window has moved late through the clock
            offset, as far as the short form does not hold that. Only a long burst has it.
        amplifier_distortion: [..., K], the squared EVM that each user's amplifier was found to
            cause, and that was cancelled. It is None where the model's `amplifiers` are off.
        prediction: what `losses.samples` scores. Only `unfolded` and `ep` have it.
    """

    llr: Tensor
    response: Tensor
    noise_power: Tensor
    frequency_offset: Tensor
    dc: Tensor
    response_error: Tensor
    phases: Tensor
    interference_power: Tensor | None = None
    response_terms: Tensor | None = None
    response_weights: Tensor | None = None
    clock_offset_ppm: Tensor | None = None
    window_drift: Tensor | None = None
    misfit: Tensor | None = None
    prediction: Prediction | None = None
    amplifier_distortion: Tensor | None = None
    silent: Tensor | None = None

    @property
    def response_by_symbol(self) -> Tensor:
        """Complex [..., S, M, N, K], with the `phases` and the clock offset in it.

        It has neither the frequency offset nor the slot's rotations.
        """
        terms, weights = self.response_terms, self.response_weights
        response = ofdm.response_by_symbol(self.response, self.phases, terms, weights)
        if self.window_drift is None:
            return response
        slip = ofdm.path_response(-self.window_drift, response.shape[-3])
        return response * slip[..., None, None]

    def __getitem__(self, index: Any) -> Self:
        """Select along the batch axes, as `Slot` does."""
        select = _selector(self.frequency_offset.shape, index, self.signal.device)
        fields = {k: select(v) for k, v in vars(self).items() if isinstance(v, Tensor)}
        evidence = self.evidence and Evidence(*map(select, self.evidence))
        if (p := self.prediction) is not None:
            p = p._replace(mean=select(p.mean), variance=select(p.variance))
        return replace(self, **fields, evidence=evidence, prediction=p)


def _selector(batch: torch.Size, index: Any, device: torch.device) -> Callable[[Tensor], Tensor]:
    rows = torch.arange(batch.numel(), device=device).view(batch)[index]
    places = np.unravel_index(rows.cpu().numpy(), batch or (1,))
    where = tuple(torch.as_tensor(place, device=device) for place in places)
    return lambda field: (field if batch else field[None])[where]


def _expanded(
    name: str, tensor: Tensor, batch: torch.Size, axes: str, sizes: dict[str, int]
) -> Tensor:
    """`tensor` with all the batch axes, after a check of its own."""
    own = ([1] * len(axes) + list(tensor.shape))[-len(axes) :]
    wanted = [sizes.get(axis.upper(), size) for axis, size in zip(axes, own, strict=True)]
    fits = all(a == b or (x, a) == ("n", 1) for x, a, b in zip(axes, own, wanted, strict=True))
    leading = tensor.shape[: -len(axes)]
    pairs = zip(reversed(leading), reversed(batch), strict=False)
    if fits and len(leading) <= len(batch) and all(a in (1, b) for a, b in pairs):
        return tensor.expand(*batch, *wanted)
    cure = "samples [..., S, M, N] sets the sizes and the batch axes."
    if name == "pilots" and own[0] == wanted[0] and 0 < wanted[1] - own[1] <= wanted[1] // 4:
        extra = wanted[1] - own[1]
        cure = f"If the first {extra} samples are the prefix, pass samples[..., {extra}:, :]."
    raise ValueError(
        f"{name} has shape {tuple(tensor.shape)}, but needs [..., {', '.join(axes.upper())}] = "
        f"{(*batch, *wanted)}, where batch axes may be left out or of size 1. {cure}"
    )


def _phasors(rotations: Tensor | None) -> Tensor | None:
    if rotations is not None and ((rotations.abs() - 1).abs() > 0.01).any():
        raise ValueError(
            f"rotations has magnitudes from {rotations.abs().min():.3g} to "
            f"{rotations.abs().max():.3g}, but each must be 1. For angles, pass exp(1j * angles)."
        )
    return None if rotations is None else rotations.sgn()


def _known_offset(value: Values | None, samples: Tensor) -> Tensor | None:
    if value is None:
        return None
    offset = checks.checked("frequency_offset", value, "", torch.float64, samples.device)
    batch, size = samples.shape[:-3], samples.shape[-2]
    pairs = zip(reversed(offset.shape), reversed(batch), strict=False)
    if offset.ndim > len(batch) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(
            f"frequency_offset has shape {tuple(offset.shape)}. Pass a number, or one for each "
            f"slot: {tuple(batch)}."
        )
    if (offset.abs() > size / 2).any():
        raise ValueError(
            f"frequency_offset reaches {offset.abs().max():g}, more than half of the {size} bins. "
            "It is in subcarriers: divide a value in Hz by the subcarrier spacing."
        )
    return offset.clone().expand(batch) if offset.any() else None


def _response(
    response: Tensor | None, taps: Tensor | None, by_symbol: Tensor | None, bins: int
) -> Tensor | None:
    if sum(given is not None for given in (response, taps, by_symbol)) > 1:
        raise ValueError("Give the channel once: pass taps, response or response_by_symbol.")
    if taps is None:
        return response if by_symbol is None else by_symbol[..., 0, :, :, :]
    if taps.shape[-3] > bins:
        raise ValueError(
            f"taps has {taps.shape[-3]} taps, more than the DFT size {bins}. "
            "The axes are [..., tap, antenna, user]."
        )
    return ofdm.frequency_response(taps, bins)
