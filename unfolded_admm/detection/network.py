"""The channels of all access points, and the statistics that their signals add up to."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_admm.phy import checks
from unfolded_admm.phy.link import Link

_LEAST_NOISE = 1e-10  # of the ADC's full-scale power


class Statistics(NamedTuple):
    """All that detection needs: log p(signals | s) = 2 Re(sᴴ matched) - sᴴ gram s + constant."""

    gram: Tensor  # complex [..., D, K, K]
    matched: Tensor  # complex [..., D, K]
    constellation: str


class Network:
    """The links of L access points in their eigenmodes, in units of each one's noise.

    Args:
        link: an observation's link, with the access points on one batch axis.
        ap_axis: that axis, counted among the batch axes; 1 for the simulator's [B, L, S].
    """

    def __init__(self, link: Link, ap_axis: int) -> None:
        self.batch_shape = link.batch_shape
        rank = len(self.batch_shape)
        if isinstance(ap_axis, bool) or ap_axis not in range(-rank, rank):
            raise ValueError(
                f"ap_axis is {ap_axis!r}, but the link's batch shape is {tuple(self.batch_shape)}. "
                "Stack the access points on a batch axis, and name that axis."
            )
        self.constellation = link.constellation
        self._ap_axis = ap_axis % rank - rank  # from the right, as batch axes broadcast
        least = _LEAST_NOISE * link.adc_levels.double().square().amax(-1)
        self._unit = torch.maximum(link.noise_power.double(), least).sqrt()[..., None, None]
        # Float64, because users' powers differ by 60 dB and more.
        response = link.data_response().to(torch.complex128) * (1 / self._unit[..., None])
        snr, self._vectors = torch.linalg.eigh(response @ response.mH)
        self.snr = snr.clamp_min(0)  # [..., D, N], of each mode
        self.response = self._vectors.mH @ response  # [..., D, N, K], from users to modes

    def in_modes(self, signal: Tensor) -> Tensor:
        """A decoded `signal` [..., D, N] in the same modes and units as `response`."""
        signal = self._checked("signal", signal, "DN", self.snr.shape[-1])
        return (signal[..., None, :] @ self._vectors.conj())[..., 0, :] / self._unit

    def clean_modes(self, symbols: Tensor) -> Tensor:
        """What `symbols` [..., D, K] cause in each mode, complex [..., D, N]."""
        symbols = self._checked("symbols", symbols, "DK", self.response.shape[-1])
        return (self.response @ symbols[..., None])[..., 0]

    def combine(
        self, signal: Tensor, gain: Tensor | float = 1.0, error: Tensor | float = 1.0
    ) -> Statistics:
        """Sum over access points, for modes that hold gain x clean signal + independent error.

        `gain` and the `error` power, in units of the noise, broadcast against `snr`. The defaults
        describe an unquantised signal. The cost is linear in L.
        """
        modes = self.in_modes(signal)
        gain, error = (
            checks.checked(name, value, "", torch.float64, self.snr.device)
            for name, value in (("gain", gain), ("error", error))
        )
        if (error <= 0).any():
            raise ValueError(f"error is {error.min().item():g}. Give a positive power.")
        weight = gain / error
        gram = self.response.mH @ (self.response * (weight * gain)[..., None])
        matched = ((modes * weight)[..., None, :] @ self.response.conj())[..., 0, :]
        # Access points may share a channel, so give the Gram matrix their axis in full.
        shape = [1] * -self._ap_axis
        shape[0] = self.batch_shape[self._ap_axis]
        batch = torch.broadcast_shapes(shape, modes.shape[:-2])
        aps = [batch[self._ap_axis], *shape[1:], 1, 1]
        gram = gram.expand(torch.broadcast_shapes(gram.shape, (*aps, 1)))
        matched = matched.expand(torch.broadcast_shapes(matched.shape, aps))
        return Statistics(
            gram.sum(self._ap_axis - 3), matched.sum(self._ap_axis - 2), self.constellation
        )

    def _checked(self, name: str, values: Tensor, axes: str, columns: int) -> Tensor:
        values = checks.checked(name, values, axes, torch.complex128, self.snr.device)
        if values.shape[-2:] != (self.snr.shape[-2], columns):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but the link needs "
                f"[..., {self.snr.shape[-2]}, {columns}]. Put the batch axes first, as in the link."
            )
        checks.common_batch({name: tuple(values.shape[:-2]), "link": tuple(self.batch_shape)})
        return values
