"""A stand-in for Sionna's `PUSCHReceiver` behind coarse ADCs."""

import os
import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch
from sionna.phy import nr
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from unfolded_admm.nr.low_papr import HOPPING
from unfolded_admm.nr.schedule import Schedule
from unfolded_admm.nr.user import User
from unfolded_admm.nr.waveform import Waveform
from unfolded_admm.phy import checks
from unfolded_admm.phy.observation import Values
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.loading import load


class PUSCHReceiver(nn.Module):
    """From the ADC output of one receiver to each transmitter's transport block and its CRC.

    Args:
        transmitters: a `PUSCHTransmitter`, the `PUSCHConfig`s of one, or a list of transmitters
            whose users differ in their code or constellation.
        l_min: the first tap of Sionna's time channel, and it must be right. `TimeChannel` has -6
            by default; 0 suits a signal whose first path has no delay.
        l_max: its last; by default the receiver looks for paths over one prefix's length.
        estimator: what `load` takes, or an estimator.
        every: the decoder runs after every so many layers. None leaves it out of the loop.
        iterations: of belief propagation, in each exchange. On a CPU, and unless Numba is turned
            off, it keeps its messages between them.
        final_iterations: the same after it.
        return_tb_crc_status: as Sionna's.
        dft_size: the sample rate over the subcarrier spacing. With it, the signal is a whole slot
            of TS 38.211: the carrier's grid lies in the middle of the DFT, some prefixes are
            longer, and the DMRS counts from common resource block 0. The bandwidth part is the
            allocation. Configs may then differ in their allocation and MCS, and shorter blocks are
            padded with zeros. Without it, the signal is Sionna's simplified one.
        carrier_hz: the frequency for which the transmitter compensated each symbol's phase.
        transform_precoding: for DFT-s-OFDM with its low-PAPR DMRS and its MCS tables; a flag, or
            a list with one for each user. Sionna's configs cannot say so. Their
            `dmrs.n_id` stands for nPUSCH-Identity. π/2-BPSK is not included.
        hopping: of that DMRS, "neither", "group" or "sequence".
    """

    def __init__(
        self,
        transmitters: Any,
        l_min: int = 0,
        l_max: int | None = None,
        estimator: str | os.PathLike[str] | nn.Module = "unfolded",
        every: int | None = 4,
        iterations: int = 8,
        final_iterations: int = 20,
        return_tb_crc_status: bool = True,
        *,
        dft_size: int | None = None,
        carrier_hz: float | None = None,
        transform_precoding: bool | Sequence[bool] = False,
        hopping: str = "neither",
    ) -> None:
        super().__init__()
        given = list(transmitters) if isinstance(transmitters, Sequence) else [transmitters]
        of_configs = all(isinstance(one, nr.PUSCHConfig) for one in given)
        if not given or not (of_configs or all(isinstance(t, nr.PUSCHTransmitter) for t in given)):
            raise ValueError(
                f"transmitters is {transmitters!r:.60}. Pass a PUSCHTransmitter, a list of them, "
                "or a list of PUSCHConfigs."
            )
        self._several = isinstance(transmitters, Sequence) and not of_configs
        if of_configs and dft_size is None:
            given, of_configs = [nr.PUSCHTransmitter(given)], False
        # Sionna's own receiver reads these private attributes as well.
        groups = [given] if of_configs else [t._pusch_configs for t in given]
        graphs = [None] if of_configs else [t._tb_encoder.ldpc_encoder._bg for t in given]
        grants = [(c, graph) for own, graph in zip(groups, graphs, strict=True) for c in own]
        hoppings = _hoppings(transform_precoding, hopping, len(grants))
        if dft_size is not None:
            waveforms = {Waveform.of_standard(c.carrier, dft_size, carrier_hz) for c, _ in grants}
        elif carrier_hz is None and not any(hoppings):
            waveforms = {Waveform.of_sionna(t.resource_grid) for t in given}
        else:
            raise ValueError(
                "carrier_hz and transform_precoding belong to the standard's waveform. "
                "Pass dft_size too: the sample rate over the subcarrier spacing."
            )
        waveform, *others = waveforms
        if others:
            raise ValueError(
                "transmitters differ in their symbols, subcarriers or prefix. Give them the same "
                "carrier and, without dft_size, the same bandwidth part and symbol allocation."
            )
        users = [
            User(config, waveform, own, None if own else graph)
            for (config, graph), own in zip(grants, hoppings, strict=True)
        ]
        self._schedule = Schedule(waveform, users, iterations, final_iterations)
        self._arguments, self._counts = self._schedule.arguments(), list(map(len, groups))
        self._skipped, self._delays = _window(l_min, l_max, self._arguments["prefix"])
        if every is not None:
            checks.check_count("every", every)
        self.estimator = estimator if isinstance(estimator, nn.Module) else load(estimator)
        self.every, self.return_tb_crc_status = every, return_tb_crc_status

    def slot(
        self, y: Tensor, no: Values | None = None, *, adc_levels: Values, **known: Any
    ) -> Slot:
        """The `Slot` of y [B, 1, N, time]. `known` are further arguments of `Slot`.

        `no`, like Sionna's, is a number, [B], [B, 1] or [B, 1, N]; None has it learned.
        """
        y, length = checks.numeric("y", y), self._schedule.waveform.length
        if y.ndim != 4 or y.shape[1] != 1 or y.shape[-1] < length:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but needs [batch, 1 receiver, antennas, {length} "
                "or more samples]. Pass the time signal, from output_domain='time'."
            )
        spare = y.shape[-1] - length
        if spare >= length // len(self._schedule.waveform.prefixes):
            warnings.warn(
                f"y has {spare} samples more than a slot's {length}, and they are not received. "
                "Put several slots on the batch axis, or give the stream to the estimate command.",
                stacklevel=2,
            )
        if no is not None:
            no = checks.numeric("no", no)
            no = no.reshape(len(no), -1) if no.ndim else no
        # A channel that the caller gives counts its delays from l_min.
        told = known.keys() & {"delays", "taps", "response", "response_by_symbol"}
        skipped = 0 if told else min(self._skipped, spare)
        delays = tuple(delay - skipped for delay in self._delays)
        return Slot(
            samples=y[:, 0, :, self._schedule.windows + skipped].permute(0, 2, 3, 1),
            adc_levels=adc_levels,
            noise_power=no,
            **{**self._arguments, "delays": delays, **known},
        )

    def forward(
        self, y: Tensor, no: Values | None = None, *, adc_levels: Values, **known: Any
    ) -> Any:
        """The blocks [B, transmitters, size] and their CRC [B, transmitters]; lists for a list.

        y is [B, 1, N, time], and begins with the slot that the configs' `slot_number` names.
        `adc_levels` are the ADC's outputs per real dimension in the units of y: [Q], or [B, N, Q].
        """
        slot = self.slot(y, no, adc_levels=adc_levels, **known)
        users = iter(self._schedule.decode(self.estimator, slot, self.every))
        joined = [_joined(list(islice(users, count))) for count in self._counts]
        blocks, crc = map(list, zip(*joined, strict=True)) if self._several else joined[0]
        return (blocks, crc) if self.return_tb_crc_status else blocks


def _joined(decoded: list[tuple[Tensor, ...]]) -> tuple[Tensor, Tensor]:
    """Shorter blocks end in zeros."""
    blocks = pad_sequence([block.T for block, _ in decoded]).permute(2, 1, 0)
    return blocks, torch.stack([crc for _, crc in decoded], 1)


def _hoppings(transform_precoding: Any, hopping: str, users: int) -> list[str | None]:
    flags = checks.numeric("transform_precoding", transform_precoding).flatten().tolist()
    if len(flags) not in (1, users) or hopping not in HOPPING:
        raise ValueError(
            f"Pass one transform_precoding flag or {users}, and a hopping from "
            f"{', '.join(HOPPING)}. They are {transform_precoding!r:.40} and {hopping!r}."
        )
    return [hopping if flag else None for flag in flags * (users // len(flags))]


def _window(l_min: int, l_max: int | None, prefix: int) -> tuple[int, tuple[int, int]]:
    """How many samples late the DFT windows open, and the delays as they count from `l_min`.

    Where the lags outlast the prefix, it covers those around 0, which hold most of the power.
    """
    checks.check_count("l_min", l_min, -(1 << 20), 0)
    early = max(-int(l_min) - prefix // 2, 0)
    if l_max is None:
        return early, (early, early + prefix)
    checks.check_count("l_max", l_max, l_min)
    span = int(l_max) - int(l_min)
    return min(early, max(span - prefix, 0)), (0, span)
