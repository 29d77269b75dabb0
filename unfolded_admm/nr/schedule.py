"""All PUSCH users of a slot: what a `Slot` is told of them, and their transport blocks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.nr.users import Users
from unfolded_admm.nr.waveform import Waveform
from unfolded_admm.phy.slot import Slot, SlotEstimate


class Schedule:
    """`PUSCHReceiver` describes the arguments. Each transmitter has one of `hoppings`."""

    def __init__(
        self,
        transmitters: Sequence[Any],
        dft_size: int | None,
        carrier_hz: float | None,
        hoppings: Sequence[str | None],
        iterations: int = 8,
        final_iterations: int = 20,
    ) -> None:
        carriers = [one._pusch_configs[0].carrier for one in transmitters]
        if dft_size is None:
            waveforms = {Waveform.of_sionna(one.resource_grid) for one in transmitters}
        else:
            waveforms = {Waveform.of_standard(one, dft_size, carrier_hz) for one in carriers}
        if len(waveforms) > 1:
            raise ValueError(
                "transmitters differ in their symbols, subcarriers or prefix. Give them the same "
                "carrier and, without dft_size, the same bandwidth part and symbol allocation."
            )
        self.waveform = waveforms.pop()
        self.users = [
            Users(one, self.waveform, hopping, iterations, final_iterations)
            for one, hopping in zip(transmitters, hoppings, strict=True)
        ]
        sent = self._pilots(None).any((1, 2)) | self._data().any((1, 2))
        self._rows = slice(int(sent.nonzero().min()), int(sent.nonzero().max()) + 1)

    @property
    def windows(self) -> Tensor:
        """The samples of the waveform that a `Slot` holds, int [S, M]."""
        return self.waveform.starts[self._rows, None] + torch.arange(self.waveform.size)

    def arguments(self, slot_number: int | None = None) -> dict[str, Any]:
        """Those of `Slot`, from the first allocated symbol to the last."""
        rotations, starts = self.waveform.rotations, self.waveform.starts[self._rows]
        layers = [u for u in self.users for _ in range(u.streams)]
        return {
            "pilots": self._pilots(slot_number)[self._rows],
            "data": self._data()[self._rows],
            "constellation": [f"{2**u.bits}qam" for u in layers],
            "dft_spread": [u.dft_spread for u in layers],
            "prefix": min(self.waveform.prefixes),
            "starts": starts - starts[0],
        } | ({} if rotations is None else {"rotations": rotations[self._rows]})

    def receive(
        self, estimator: Callable[..., Any], slot: Slot, every: int | None = 4
    ) -> tuple[SlotEstimate, list[tuple[Tensor, Tensor]]]:
        """The estimate, and each transmitter's blocks and CRCs. The slot has one batch axis."""
        loop = every is not None and isinstance(estimator, Unrolled)
        estimate = estimator(slot, **{"decoder": self.extrinsic, "every": every} if loop else {})
        return estimate, [u.decode(own, self._rows) for u, own in self._split(estimate.llr)]

    def extrinsic(self, llr: Tensor) -> Tensor:
        return torch.cat([u.extrinsic(own, self._rows) for u, own in self._split(llr)], -2)

    def _pilots(self, slot_number: int | None) -> Tensor:
        numbers = (u.configs[0].carrier.slot_number for u in self.users)
        numbers = (own if slot_number is None else slot_number for own in numbers)
        return torch.cat([u.pilots(n) for u, n in zip(self.users, numbers, strict=True)], -1)

    def _data(self) -> Tensor:
        return torch.cat([u.data for u in self.users], -1)

    def _split(self, llr: Tensor) -> list[tuple[Users, Tensor]]:
        return list(zip(self.users, llr.split([u.streams for u in self.users], -2), strict=True))
