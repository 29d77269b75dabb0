"""All PUSCH users of a slot: what a `Slot` is told of them, and their transport blocks."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from unfolded_admm.estimators import ModelMismatchWarning
from unfolded_admm.estimators.inputs.slots import chunk_rows
from unfolded_admm.estimators.unrolled import Unrolled
from unfolded_admm.nr.decoder import Memory
from unfolded_admm.nr.user import User
from unfolded_admm.nr.waveform import Waveform
from unfolded_admm.phy import checks
from unfolded_admm.phy.slot import Slot, SlotEstimate


class Schedule:
    """The decoder runs `iterations` at a time between the layers, and then `final_iterations`."""

    def __init__(
        self,
        waveform: Waveform,
        users: Sequence[User],
        iterations: int = 8,
        final_iterations: int = 20,
    ) -> None:
        checks.check_count("iterations", iterations)
        checks.check_count("final_iterations", final_iterations)
        self.waveform, self.users = waveform, users
        self._iterations, self._final_iterations = iterations, final_iterations
        self._data = torch.cat([user.data for user in users], -1)
        sent = (self._all_pilots(None).any((1, 2)) | self._data.any((1, 2))).nonzero()
        self._rows = slice(int(sent.min()), int(sent.max()) + 1)

    @property
    def windows(self) -> Tensor:
        """The samples of the waveform that a `Slot` holds, int [S, M]."""
        return self.waveform.starts[self._rows, None] + torch.arange(self.waveform.size)

    def pilots(self, slot_number: int | None = None) -> Tensor:
        return self._all_pilots(slot_number)[self._rows]

    def arguments(self) -> dict[str, Any]:
        """Those of `Slot`, from the first allocated symbol to the last."""
        rotations, starts = self.waveform.rotations, self.waveform.starts[self._rows]
        layers = [user for user in self.users for _ in range(user.grant.layers)]
        return {
            "pilots": self.pilots(),
            "data": self._data[self._rows],
            "constellation": [f"{2**user.grant.order}qam" for user in layers],
            "dft_spread": [user.dft_spread for user in layers],
            "prefix": min(self.waveform.prefixes),
            "starts": starts - starts[0],
        } | ({} if rotations is None else {"rotations": rotations[self._rows]})

    def receive(
        self, estimator: Callable[..., Any], slot: Slot, every: int | None = 4
    ) -> tuple[SlotEstimate, list[tuple[Tensor, Tensor]]]:
        """The estimate, and each user's blocks [B, size] with whether their CRC passed [B].

        The decoder keeps its messages between calls, so in the loop the slots must be one chunk.
        """
        memories = [Memory() for _ in self.users]
        loop = {"decoder": lambda llr: self.extrinsic(llr, memories), "every": every}
        estimate = estimator(slot, **loop if _loops(estimator, every) else {})
        decoded = [
            user.decode(own, self._rows, self._final_iterations, memory)
            for user, own, memory in zip(
                self.users, self._split(estimate.llr), memories, strict=True
            )
        ]
        for number, (user, llr) in enumerate(
            zip(self.users, self._split(estimate.llr), strict=True)
        ):
            passed = decoded[number][1]
            if not passed.all() and user.looks_clean(llr[~passed], self._rows).any():
                _warn_of_a_clean_failure(number)
        return estimate, decoded

    def decode(
        self, estimator: Callable[..., Any], slot: Slot, every: int | None
    ) -> list[tuple[Tensor, ...]]:
        """Each user's blocks and CRCs, as `receive` gives them, for any number of slots."""
        parts = [slot]
        if _loops(estimator, every):
            chunks = chunk_rows(slot, estimator.operations(slot), apart=estimator.tolerance > 0)
            parts = [slot[rows] for rows in chunks]
        decoded = [self.receive(estimator, part, every)[1] for part in parts]
        by_user = zip(*decoded, strict=True)
        return [tuple(map(torch.cat, zip(*own, strict=True))) for own in by_user]

    def extrinsic(self, llr: Tensor, memories: Sequence[Memory]) -> Tensor:
        parts = [
            user.extrinsic(own, self._rows, self._iterations, memory)
            for user, own, memory in zip(self.users, self._split(llr), memories, strict=True)
        ]
        return torch.cat(parts, -2)

    def _all_pilots(self, slot_number: int | None) -> Tensor:
        return torch.cat([user.pilots(slot_number) for user in self.users], -1)

    def _split(self, llr: Tensor) -> Sequence[Tensor]:
        """Without a gradient, which would make the decoder forget its messages."""
        return llr.detach().split([user.grant.layers for user in self.users], -2)


def _warn_of_a_clean_failure(number: int) -> None:
    warnings.warn(
        f"Transport block {number} failed its CRC although its symbols look clean. Check the RNTI, "
        "the MCS and the data's scrambling identity. If they are right, the slot may hold what "
        "the package does not handle: control information (UCI) on the PUSCH, or a retransmission "
        "with a redundancy version other than 0. Its LLRs can still go to a decoder of your own.",
        ModelMismatchWarning,
        stacklevel=3,
    )


def _loops(estimator: object, every: int | None) -> TypeGuard[Unrolled]:
    return every is not None and isinstance(estimator, Unrolled)
