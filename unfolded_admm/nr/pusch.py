"""A stand-in for Sionna's `PUSCHReceiver` behind coarse ADCs."""

import os
from collections.abc import Sequence
from typing import Any

from sionna.phy import nr
from torch import Tensor, nn

from unfolded_admm.nr.low_papr import HOPPING
from unfolded_admm.nr.schedule import Schedule
from unfolded_admm.phy import checks
from unfolded_admm.phy.observation import Values
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.loading import load


class PUSCHReceiver(nn.Module):
    """From the ADC output of one receiver to each transmitter's transport block and its CRC.

    Args:
        transmitters: a `PUSCHTransmitter`, the `PUSCHConfig`s of one, or a list of transmitters
            whose users differ in their code or constellation.
        l_min: the first tap of Sionna's time channel.
        l_max: its last; by default at the end of the prefix.
        estimator: what `load` takes, or an estimator.
        every: the decoder runs after every so many layers. None leaves it out of the loop.
        iterations: of belief propagation, in the loop.
        final_iterations: the same after it.
        return_tb_crc_status: as Sionna's.
        dft_size: the sample rate over the subcarrier spacing. With it, the signal is a whole slot
            of TS 38.211: the carrier's grid lies in the middle of the DFT, some prefixes are
            longer, and the DMRS counts from common resource block 0. The bandwidth part is the
            allocation. Without it, the signal is Sionna's simplified one.
        carrier_hz: the frequency for which the transmitter compensated each symbol's phase.
        transform_precoding: for DFT-s-OFDM with its low-PAPR DMRS and its MCS tables; a flag, or
            a list with one for each transmitter. Sionna's configs cannot say so. Their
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
        self._several = isinstance(transmitters, Sequence)
        if given and all(isinstance(one, nr.PUSCHConfig) for one in given):
            given, self._several = [nr.PUSCHTransmitter(given)], False
        if not given or not all(isinstance(one, nr.PUSCHTransmitter) for one in given):
            raise ValueError(
                f"transmitters is {transmitters!r:.60}. Pass a PUSCHTransmitter, a list of them, "
                "or a list of PUSCHConfigs."
            )
        checks.check_count("final_iterations", final_iterations)
        if every is not None:
            checks.check_count("every", every)
        flags = checks.numeric("transform_precoding", transform_precoding).flatten().tolist()
        if len(flags) not in (1, len(given)) or hopping not in HOPPING:
            raise ValueError(
                f"Pass one transform_precoding flag or {len(given)}, and a hopping from "
                f"{', '.join(HOPPING)}. They are {transform_precoding!r:.40} and {hopping!r}."
            )
        if dft_size is None and (carrier_hz is not None or any(flags)):
            raise ValueError(
                "carrier_hz and transform_precoding belong to the standard's waveform. "
                "Pass dft_size too: the sample rate over the subcarrier spacing."
            )
        hoppings = [hopping if flag else None for flag in flags * (len(given) // len(flags))]
        self._schedule = Schedule(
            given, dft_size, carrier_hz, hoppings, iterations, final_iterations
        )
        self._arguments = self._schedule.arguments()
        checks.check_count("-l_min", -l_min if isinstance(l_min, int) else l_min, least=0)
        l_max = l_min + self._arguments["prefix"] if l_max is None else l_max
        checks.check_count("l_max", l_max, l_min)
        self._delays = 0, l_max - l_min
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
        if no is not None:
            no = checks.numeric("no", no)
            no = no.reshape(len(no), -1) if no.ndim else no
        return Slot(
            samples=y[:, 0, :, self._schedule.windows].permute(0, 2, 3, 1),
            adc_levels=adc_levels,
            noise_power=no,
            **{**self._arguments, "delays": self._delays, **known},
        )

    def forward(
        self, y: Tensor, no: Values | None = None, *, adc_levels: Values, **known: Any
    ) -> Any:
        """The blocks [B, transmitters, size] and their CRC [B, transmitters]; lists for a list.

        `adc_levels` are the ADC's outputs per real dimension in the units of y: [Q], or [B, N, Q].
        """
        slot = self.slot(y, no, adc_levels=adc_levels, **known)
        _, decoded = self._schedule.receive(self.estimator, slot, self.every)
        blocks, crc = map(list, zip(*decoded, strict=True)) if self._several else decoded[0]
        return (blocks, crc) if self.return_tb_crc_status else blocks
