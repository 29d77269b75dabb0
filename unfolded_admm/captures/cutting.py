"""Slots that are cut from a stream, one for each burst."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_admm.captures import levels
from unfolded_admm.captures.bursts import WIDEST, find_bursts
from unfolded_admm.captures.correlation import Match, too_few_pilots
from unfolded_admm.captures.frames import read_description
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.reading import check_sizes
from unfolded_admm.captures.recording import Recording
from unfolded_admm.captures.slots import OF_FRAME, OF_RECEIVER, ignored, slot_of, tidied
from unfolded_admm.captures.streams import open_recording
from unfolded_admm.phy.frame import Frame
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.arrays.reading import read_arrays

_FOUND_BY_THE_SLOT = 0.15  # a smaller frequency offset, in subcarriers, is left to the estimator
_TOO_FEW = (
    "These pilots are too few for the search to tell a weak or narrow burst from chance. Use more "
    "pilots or antennas, or cut the slots out yourself and save them as slots. "
)


@dataclass(frozen=True)
class Bursts:
    recording: Recording
    arguments: dict[str, Any]  # of `Slot`, with pilots [V, S, M, K] of which each burst has one
    frame: Frame
    found: list[Match]
    adc_bits: int | None
    schedule: Any = None  # an `nr.schedule.Schedule`, if the frame is a PUSCH
    slot_numbers: Any = None  # a list with that of each set of pilots

    @classmethod
    @own_precision()
    def find(
        cls,
        path: Path,
        description: Path,
        options: CaptureOptions,
        found: list[Match] | None = None,
    ) -> "Bursts":
        """`found` spares the search, if this stream has been searched before."""
        values: dict[str, Any]
        if description.suffix.lower() in (".npz", ".mat"):
            names = (*OF_FRAME, *OF_RECEIVER)
            values = read_arrays(description, names, None, ignored(options)).values
        else:
            values = read_description(description)
        schedule, numbers = (values.pop(key, None) for key in ("schedule", "slot_numbers"))
        recording = open_recording(path, options)
        _check_rate(recording.sample_rate_hz, values.pop("sample_rate_hz", None))
        arguments = tidied(values | recording.known, options)
        if schedule is None:
            if arguments["pilots"].ndim > 3:
                raise ValueError("pilots has batch axes, but bursts share them. Save [S, M, K].")
            arguments["pilots"] = arguments["pilots"][None]
        check_sizes(arguments["data"].shape[1], recording.antennas, arguments["pilots"].shape[-1])
        blank = _blank_slot(arguments)
        length = int(blank.frame.starts[-1] - blank.frame.starts[0]) + len(blank.frame.used)
        if length > recording.length:
            raise ValueError(
                f"No burst was found: the frame takes {length:,} samples, but {path} has only "
                f"{recording.length:,}. Check the frame's sizes, or record for longer."
            )

        def adc(y: np.ndarray) -> np.ndarray:
            bits = options.adc_bits
            return levels.simulate_adc(levels.centred(y).T[:, None], bits)[0][:, 0].T if bits else y

        if found is None:
            recording.verify()
        known = 0.0 if blank.frequency_offset is None else blank.frequency_offset[0].item()
        if not (found := found or find_bursts(recording, blank.frame, adc, known)):
            few = too_few_pilots(blank.frame.pilots, recording.antennas)
            raise ValueError(
                f"No burst was found in the {recording.length:,} samples of {path}: nothing in it "
                f"matches the pilots of {description} for a whole frame. {_TOO_FEW * few}"
                "Check the frame with its identities and slot numbers, the sample rate, and that "
                "I and Q are not swapped. "
                f"A frequency offset beyond {WIDEST} subcarriers needs the key frequency_offset."
            )
        return cls(recording, arguments, blank.frame, found, options.adc_bits, schedule, numbers)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.found),)

    @property
    def format(self) -> str:
        return self.recording.format

    def slot(self, index: tuple[int, ...]) -> Slot:
        start, offset, variant = self.found[index[0]]
        firsts = (self.frame.starts - self.frame.starts[0]).numpy()
        windows = firsts[:, None] + np.arange(self.frame.data.shape[1])
        stop = start + int(windows[-1, -1]) + 1
        if inside := [place for place in self.recording.breaks if start < place < stop]:
            raise ValueError(
                f"The metadata declares a gap at sample {inside[0]}: samples were lost there, or "
                "the radio was retuned."
            )
        y = self.recording.read(start, stop)[windows]
        if len(broken := windows[~np.isfinite(y).all(-1)]):
            raise ValueError(f"The stream holds NaN or infinity at sample {start + broken[0]}.")
        own = {"pilots": self.arguments["pilots"][variant]}
        if abs(offset - np.sum(self.arguments.get("frequency_offset", 0))) > _FOUND_BY_THE_SLOT:
            own["frequency_offset"] = offset
        return slot_of(y, self.arguments | own, self.adc_bits)


def _check_rate(recorded: float | None, described: Any) -> None:
    if recorded and described and abs(recorded / described - 1) > 1e-4:
        raise ValueError(
            f"The recording's sample rate is {recorded:,.0f} Hz, but the frame's sample_rate_hz is "
            f"{described:,.0f}. Correct the frame, or resample the recording."
        )


def _blank_slot(arguments: dict[str, Any]) -> Slot:
    """One for each set of pilots, so that the frame is checked before the stream is searched."""
    told = {k: v for k, v in arguments.items() if k in (*OF_FRAME, "rotations", "frequency_offset")}
    y = np.full((len(told["pilots"]), *told["data"].shape[:2], 1), 1 + 1j)
    return slot_of(y, told | {"adc_levels": np.array([-1.0, 1.0])}, None)
