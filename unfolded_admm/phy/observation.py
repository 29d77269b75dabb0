"""What an access point knows about an OFDM symbol, and what it makes of it."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, Self

from numpy.typing import ArrayLike
from torch import Tensor

from unfolded_admm.phy import checks
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.phy.link import Link
from unfolded_admm.phy.quantisers import midpoints

Values = Tensor | ArrayLike


class Observation(Link):
    """The ADC output of an access point, with its channel and its link's constants.

    Batch axes `...` broadcast. Everything takes the device and the precision of `samples`.
    After a field is set, or `samples` is changed in place, all is checked again at the next use.
    `observation[i]` selects along the batch axes, and `to(device)` moves it.

    Args:
        samples: complex [..., M, N], the ADC output without the cyclic prefix.
        taps: complex [..., R, N, K], transmit amplitude included.
        response: complex [..., M, N, K] = fft(taps, M), unnormalised; in place of `taps`.
        data_subcarriers: zero-based DFT bins [D], or a bool mask [M].
        pilots: complex [..., M, K] or [..., M, 1], zero on data and null bins.
        noise_power: [...], per complex sample, in the units of |samples|².
        adc_levels: [..., Q], ascending, per real dimension, in the units of `samples`.
        adc_thresholds: [..., Q-1]; the midpoints of the levels by default.
        channel_error: [...], the channel estimate's error power over the channel's power.
        constellation: "bpsk", "qpsk", "8psk", "16psk", "16qam", "64qam" or "256qam".
    """

    _OWN_AXES: ClassVar[dict[str, int]] = {"samples": 2, "_cells": 3, **Link._OWN_AXES}

    def __init__(
        self,
        samples: Values,
        *,
        taps: Values | None = None,
        response: Values | None = None,
        data_subcarriers: Values,
        pilots: Values | None = None,
        noise_power: Values,
        adc_levels: Values,
        adc_thresholds: Values | None = None,
        channel_error: Values = 0.0,
        constellation: str = "qpsk",
    ) -> None:
        if (taps is None) == (response is None):
            raise ValueError("Give the channel once: pass either taps or response.")
        given = checks.numeric("samples", samples)
        precision = checks.precision_of(given)

        def real(name: str, value: Values, axes: str) -> Tensor:
            return checks.checked(name, value, axes, precision, given.device)

        def complex_(name: str, value: Values, axes: str) -> Tensor:
            return checks.checked(name, value, axes, precision.to_complex(), given.device)

        self.samples = complex_("samples", given, "MN")
        self._cells: Tensor | None = None
        self.dft_size = self.samples.shape[-2]
        self.taps = None if taps is None else complex_("taps", taps, "RNK")
        self.response = None if response is None else complex_("response", response, "MNK")
        self.pilots = None if pilots is None else complex_("pilots", pilots, "MK")
        self._check_sizes()
        self.data_subcarriers = checks.data_bins(data_subcarriers, self.dft_size, given.device)
        self._check_pilots()
        self.noise_power = checks.non_negative("noise_power", real("noise_power", noise_power, ""))
        self.channel_error = real("channel_error", channel_error, "")
        checks.non_negative("channel_error", self.channel_error)
        self.constellation = constellation_named(constellation).name
        self.adc_levels = real("adc_levels", adc_levels, "Q")
        self.adc_thresholds = (
            midpoints(self.adc_levels)
            if adc_thresholds is None
            else real("adc_thresholds", adc_thresholds, "Q")
        )
        checks.common_batch(shapes := super()._batch_shapes())
        self._warn_of_antennas_as_batch(shapes)
        checks.check_adc(self.adc_levels, self.adc_thresholds)
        self.samples, self._cells = checks.snap_to_levels(self.samples, self.adc_levels)
        vars(self).update(_own_thresholds=adc_thresholds is not None, _checked=self._versions())

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self).update({name: value, "_checked": None})
        if name == "adc_thresholds":
            vars(self)["_own_thresholds"] = True

    def __len__(self) -> int:
        return checks.length(self)

    def __bool__(self) -> bool:
        return True

    def map(self, function: Callable[[Tensor, int], Tensor]) -> Self:
        self._refresh()
        result = super().map(function)
        vars(result)["_checked"] = result._versions()
        return result

    @property
    def link(self) -> Link:
        """What the central unit knows too: everything but the samples."""
        self._refresh()
        return Link(**{field.name: getattr(self, field.name) for field in fields(Link)})

    @property
    def cells(self) -> Tensor:
        """The ADC cell, 0 to Q-1, of each real and imaginary part: int [..., M, N, 2]."""
        self._refresh()
        assert self._cells is not None
        return self._cells

    def _batch_shapes(self) -> dict[str, tuple[int, ...]]:
        self._refresh()
        return super()._batch_shapes()

    def _versions(self) -> list[int]:
        return [0 if t.is_inference() else t._version for t in (self.samples, self.adc_levels)]

    def _refresh(self) -> None:
        state = vars(self)
        if state["_checked"] is None or state["_checked"] != self._versions():
            known = {f.name: state[f.name] for f in fields(Link) if f.name != "dft_size"}
            known |= {} if state["_own_thresholds"] else {"adc_thresholds": None}
            state.update(vars(Observation(self.samples, **known)))

    def _warn_of_antennas_as_batch(self, shapes: dict[str, tuple[int, ...]]) -> None:
        sizes = {name: shape[-1] for name, shape in shapes.items() if shape and shape[-1] > 1}
        if (
            sizes.keys() <= {"noise_power", "adc_levels", "adc_thresholds"}
            and self.antennas in sizes.values()
        ):
            warnings.warn(
                f"{next(iter(sizes))} has as many entries as there are antennas, but that axis is "
                "a batch axis here: an Observation's antennas share their noise and their ADC. "
                "Pass one value, or use a Slot, which takes one for each antenna.",
                stacklevel=3,
            )

    def _check_sizes(self) -> None:
        rows, antennas = self.samples.shape[-2:]
        name = "response" if self.taps is None else "taps"
        if self.antennas != antennas:
            raise ValueError(
                f"samples {tuple(self.samples.shape)} has {antennas} antennas but {name} "
                f"{tuple(self.channel.shape)} has {self.antennas}. "
                "The axes are [..., time or frequency, antenna, user]."
            )
        if self.taps is not None and self.taps.shape[-3] > rows:
            raise ValueError(
                f"taps has {self.taps.shape[-3]} taps, more than the {rows} rows of samples. "
                "The axes are [..., tap, antenna, user]."
            )
        for label, grid, axis in ("the response", self.response, -3), ("pilots", self.pilots, -2):
            if grid is not None and (extra := rows - grid.shape[axis]):
                cure = (
                    f"If the first {extra} are the cyclic prefix, pass samples[..., {extra}:, :]."
                    if 0 < extra <= rows // 4
                    else "If that is the used bins only, put them on all M bins, with 0 elsewhere. "
                    "If samples is a stream, cut it into symbols [S, M, N]."
                )
                raise ValueError(
                    f"samples has {rows} rows but {label} has {rows - extra} subcarriers. {cure}"
                )

    def _check_pilots(self) -> None:
        if self.pilots is None:
            return
        if self.pilots.shape[-1] not in (1, self.users):
            raise ValueError(
                f"pilots has {self.pilots.shape[-1]} columns but the channel has {self.users} "
                "users. Give one column a user, or one column for all."
            )
        if checks.anywhere(on_data := self.pilots[..., self.data_subcarriers, :] != 0):
            clashes = on_data.nonzero()
            raise ValueError(
                f"pilots is not zero on bin {self.data_subcarriers[clashes[0, -2]].item()}, which "
                "data_subcarriers names. A bin carries data or pilots; bins are zero-based."
            )


class Evidence(NamedTuple):
    """An estimate with the symbol prior taken out: the clean signal plus white error."""

    signal: Tensor  # complex [..., D, N]
    variance: Tensor  # [...], of the error per complex value, thermal noise included


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimator's output, in the units of the samples.

    Attributes:
        signal: complex [..., D, N], the clean signal on the data subcarriers (unitary DFT).
        symbols: complex [..., D, K], soft symbols. None for the benchmark.
        evidence: `signal` without the symbol prior, and its `variance` [...]: what a detector
            should take. None for the benchmark and the ADMMs.
        distortion: [..., K], from 0 on the constellation to 1 for Gaussian. None without the guard.
    """

    signal: Tensor
    symbols: Tensor | None = None
    evidence: Evidence | None = None
    distortion: Tensor | None = None

    def plot(self, given: Any = None) -> Any:
        """A Matplotlib figure of each user's soft symbols, for the first slot of a batch.

        With the slot or observation that was `given`, it shows the channel too, and on a slot the
        channel's change and the interference. A notebook displays it; `savefig` writes it.
        """
        return import_module("unfolded_admm.plotting.picture").of_estimate(self, given)

    def __repr__(self) -> str:
        present = {k: v for k, v in vars(self).items() if v is not None}
        main = [
            f"{k} {list(present.pop(k).shape)}"
            for k in ("signal", "symbols", "llr")
            if k in present
        ]
        others = textwrap.fill(
            ", ".join(present), 88, initial_indent="  also ", subsequent_indent="  "
        )
        return f"{type(self).__name__}: {', '.join(main)}\n{others}".rstrip()
