"""`channel=file`: a user's own channels, with training, validation and test drops kept apart."""

import hashlib
import math
import os
import warnings
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.checks import check_number
from unfolded_admm.simulation.geometry import Geometry
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.storage.arrays.reading import read_arrays


class FileChannel:
    """Draws from the variable `taps`, complex [drops, R, N, K] or [drops, L, R, N, K].

    The splits are consecutive runs of the file, not a shuffle, because neighbouring drops of a
    route or a measurement are much alike. See `conf/channel/file.yaml` for the arguments.

    Taps are spaced by the scenario's sample time. Exact repeats and all-zero drops are left out. Of
    more access points than `scenario.aps`, each draw picks some. Drops are drawn with replacement,
    so intervals describe the file's test drops, and not the site, once `drops` nears their number.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        gain: str = "file",
        validation_fraction: float = 0.1,
        test_fraction: float = 0.1,
        batch_axes: str = "first",
        struct: str | None = None,
    ) -> None:
        if path is None:
            raise ValueError("channel.path is not set. Pass channel.path=FILE, an .npz or .mat.")
        if gain not in ("file", "scenario"):
            raise ValueError(f"channel.gain {gain!r} is unknown. Choose file or scenario.")
        if batch_axes not in ("first", "last"):
            raise ValueError(f"channel.batch_axes {batch_axes!r} is unknown. Choose first or last.")
        check_number("channel.validation_fraction", validation_fraction, "non-negative")
        check_number("channel.test_fraction", test_fraction, "non-negative")
        if (held_out := validation_fraction + test_fraction) > 1:
            raise ValueError(
                f"channel.validation_fraction and channel.test_fraction add up to {held_out:g}. "
                "Keep their sum within 1."
            )
        self.path, self.uses_geometry = Path(path).expanduser(), gain == "scenario"
        modified = self.path.stat().st_mtime_ns if self.path.exists() else 0
        self._taps, distinct = _read(self.path.absolute(), modified, batch_axes == "last", struct)
        ends = [round(len(distinct) * (1 - share)) for share in (held_out, test_fraction)]
        self.splits = dict(
            zip(("train", "validation", "test"), np.split(distinct, ends), strict=True)
        )

    def __call__(self, scenario: Scenario, geometry: Geometry, stream: Stream) -> Tensor:
        taps, pool = self._arranged(scenario), self.splits[stream.split]
        if not len(pool):
            raise ValueError(
                f"{self.path} leaves no {stream.split} drops among its {len(taps)}. Add distinct "
                "drops, or change channel.validation_fraction and channel.test_fraction."
            )
        drops = stream.rng.choice(pool, len(geometry.weight))
        aps = stream.rng.permuted(np.tile(np.arange(taps.shape[1]), (len(drops), 1)), axis=1)
        drawn = torch.from_numpy(taps[drops[:, None], aps[:, : scenario.aps]].astype(complex))
        power = ofdm.power(drawn).sum(2).mean(2)
        if self.uses_geometry:
            # A user that the file does not reach stays out of reach.
            ratio = torch.where(power > 0, torch.from_numpy(geometry.received_power_w) / power, 0)
            drawn = drawn * ratio.sqrt()[:, :, None, None]
        elif power.amax((1, 2)).min() > 1e9 * scenario.noise_power_w:
            warnings.warn(
                f"The taps in {self.path} give SNRs above 90 dB. They are read as √W at the "
                "antenna, path loss included. If they are normalised, pass channel.gain=scenario.",
                stacklevel=1,
            )
        return drawn.to(torch.complex64)

    def _arranged(self, scenario: Scenario) -> np.ndarray:
        """The taps as [drops, L, R, N, K], with the axes that MATLAB drops put back."""
        for dropped in range(3):
            shape = self._taps.shape + (1,) * dropped
            if len(shape) in (4, 5) and shape[-2:] == (scenario.antennas, scenario.users):
                if (aps := math.prod(shape[1:-3])) < scenario.aps:
                    raise ValueError(
                        f"scenario.aps is {scenario.aps}, but {self.path} has {aps} a drop. "
                        "Lower it, or save taps as [drops, aps, taps, antennas, users]."
                    )
                return self._taps.reshape(shape[0], aps, *shape[-3:])
        raise ValueError(
            f"taps in {self.path} reads as {list(self._taps.shape)}, but the scenario needs "
            f"[drops, taps, {scenario.antennas} antennas, {scenario.users} users]. Set "
            "scenario.antennas and scenario.users to match, or channel.batch_axes=last if the "
            "file has the drops last."
        )


@lru_cache(maxsize=4)  # a training or a sweep builds its channel once for each scenario
def _read(
    path: Path, modified: int, last: bool, struct: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The taps with the drops first, and the positions of the drops that count."""
    values = read_arrays(path, ["taps"], struct, struct_option="channel.struct=").values
    taps = values.get("taps", np.empty(0))
    if taps.dtype.kind not in "iufc" or not (4 if last else 2) <= taps.ndim <= 5:
        raise ValueError(
            f"taps in {path} is {taps.dtype} {list(taps.shape)}. Save numbers of shape "
            f"{'[taps, antennas, users, drops]' if last else '[drops, taps, antennas, users]'}."
        )
    if last:
        taps = np.moveaxis(taps, (0, 1, 2), (-3, -2, -1))
    # A drop that is stored twice must not reach two splits, and a silent one has no NMSE.
    first_seen: dict[bytes, int] = {}
    for index, drop in enumerate(taps):
        if not np.isfinite(drop).all():
            raise ValueError(f"taps in {path} holds NaN or infinity in drop {index}. Remove it.")
        if drop.any():
            first_seen.setdefault(hashlib.sha256(drop.tobytes()).digest(), index)
    return taps, np.array(list(first_seen.values()), int)
