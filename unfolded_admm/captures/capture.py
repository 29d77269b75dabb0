"""A capture in memory, cut into observations of bounded size."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unfolded_admm.captures.consistency.fit import symbols_to_test
from unfolded_admm.captures.levels import Codes, decode
from unfolded_admm.phy.observation import Observation

# A chunk's symbols hold about this many values, M (N + K) each, and so do its channels.
CHUNK_VALUES = 1 << 20

Chunk = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Capture:
    """Every array has all the batch axes of `samples`, of size 1 where it is shared."""

    arrays: dict[str, np.ndarray]  # the batched arguments of `Observation`
    data_subcarriers: np.ndarray  # zero-based [D]
    constellation: str
    clean_signal: np.ndarray | None  # complex [..., D, N]
    codes: Codes | None  # if samples count the levels
    batch_last: bool  # how the file had them
    format: str

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.arrays["samples"].shape[:-2]

    @property
    def channel(self) -> np.ndarray:
        return self.arrays["taps" if "taps" in self.arrays else "response"]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """M, N and K."""
        return self.arrays["samples"].shape[-2], self.channel.shape[-2], self.channel.shape[-1]

    def chunks(self) -> Iterator[Chunk]:
        """Blocks of the batch. Symbols that share a channel stay together as far as they fit."""
        rows, antennas, users = self.sizes
        levels = self.arrays["adc_levels"].shape[-1]
        symbols = max(CHUNK_VALUES // max(rows * (antennas + users), levels), 1)
        channels = max(CHUNK_VALUES // (rows * antennas * max(antennas, users)), 1)
        batch, steps = self.batch_shape, [1] * len(self.batch_shape)
        shared = [size == 1 for size in self.channel.shape[:-3]]
        for axis in sorted(range(len(batch)), key=lambda axis: (shared[axis], axis), reverse=True):
            room = symbols if shared[axis] else min(symbols, channels)
            steps[axis] = min(batch[axis], room)
            symbols //= steps[axis]
            channels //= 1 if shared[axis] else steps[axis]
        return itertools.product(
            *(
                [slice(start, min(start + step, size)) for start in range(0, size, step)]
                for size, step in zip(batch, steps, strict=True)
            )
        )

    def observation(self, chunk: Chunk = ()) -> Observation:
        """One of `chunks`, or by default the whole capture."""

        def part(array: np.ndarray) -> np.ndarray:
            cuts = zip(chunk, array.shape, strict=False)
            return array[tuple(cut if size > 1 else slice(None) for cut, size in cuts)]

        return self._observe({name: part(array) for name, array in self.arrays.items()})

    def excerpt(self) -> Observation:
        """As many symbols as the consistency check uses, spread evenly over the capture."""
        batch = self.batch_shape
        if not batch:
            return self.observation()
        index = np.unravel_index(symbols_to_test(math.prod(batch), *self.sizes), batch)
        return self._observe(
            {
                name: np.broadcast_to(array, batch + array.shape[len(batch) :])[index]
                for name, array in self.arrays.items()
            }
        )

    def validate(self) -> None:
        """Raise now what any chunk would raise later."""
        for chunk in self.chunks():
            try:
                self.observation(chunk)
                if (
                    self.clean_signal is not None
                    and not np.isfinite(self.clean_signal[chunk]).all()
                ):
                    raise ValueError("clean_signal holds NaN or infinity. Remove it or mend it.")
            except ValueError as error:
                if not any(cut.start for cut in chunk):
                    raise
                place = ", ".join(f"{cut.start}:{cut.stop}" for cut in chunk)
                raise ValueError(f"In the symbols [{place}], {error}") from None

    def _observe(self, arrays: dict[str, np.ndarray]) -> Observation:
        if self.codes is not None:
            arrays["samples"] = decode(arrays["samples"], arrays["adc_levels"], self.codes)
        return Observation(
            **arrays, data_subcarriers=self.data_subcarriers, constellation=self.constellation
        )
