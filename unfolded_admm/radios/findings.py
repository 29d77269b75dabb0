"""What was learned of a radio, in an engineer's units."""

import math
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_admm.estimators.blocks.radio import Curve
from unfolded_admm.estimators.parts.radio import KNEE, Radio
from unfolded_admm.phy import ofdm

PEAK_DB = 6.0  # over the mean input; about 2% of an OFDM signal's samples are stronger


class Scores(NamedTuple):
    """Means over the slots that were held back. None of them needs the truth."""

    cross_entropy: float  # of a sample's two codes, in bits
    noise_db: float  # the noise and the radio's distortion, over the mean input
    bit_errors: float  # their share, as the LLRs predict it


@dataclass(frozen=True, repr=False)
class LearnedRadio:
    """It prints as a report.

    Attributes:
        model: with `radio`, if that beat the data sheet on the slots held back, and else without.
        radio: what was learned, whether it was kept or not.
        before: the scores with the data sheet.
        after: those with `radio`.
        counts: of the slots that were learned from, held back, and left out as not receivable.
        heard: bool [N], false for an antenna that hears too little to show its radio.
    """

    model: nn.Module
    radio: Radio
    before: Scores
    after: Scores
    counts: tuple[int, int, int]
    heard: Tensor

    def gain_db(self, input_db: Tensor) -> Tensor:
        """Each antenna's gain [..., N] at these powers [...] over the mean input."""
        first, second = torch.view_as_complex(self.radio.compression.detach()).mT
        curve = Curve(first.real.new_tensor(KNEE), first, second, 0 * first)
        return 10 * ofdm.power(curve.gain(10 ** (input_db[..., None] / 10))).log10()

    @property
    def image_db(self) -> Tensor:
        """The image's power over the signal's, [N]."""
        return 10 * self.radio.image.detach().square().sum(-1).clamp_min(1e-12).log10()

    @property
    def threshold_errors(self) -> Tensor:
        """On I and on Q, in the ADC's smallest step: [N, 2, Q - 1]."""
        return self.radio.threshold_errors.detach()

    def rows(self) -> list[dict[str, float]]:
        """One for each antenna."""
        errors = self.threshold_errors.flatten(1)
        columns = {
            "antenna": torch.arange(len(errors)),
            "compression_db": -self.gain_db(errors.new_tensor(PEAK_DB)),
            "image_db": self.image_db,
            "threshold_rms_steps": errors.square().mean(1).sqrt(),
            "threshold_worst_steps": errors.abs().amax(1),
        }
        return [{k: v[n].item() for k, v in columns.items()} for n in range(len(errors))]

    def plot(self) -> Any:
        """A Matplotlib figure of each antenna's compression, image and thresholds."""
        return import_module("unfolded_admm.plotting.radio").figure_of(self)

    def __repr__(self) -> str:
        taught, held, lost = self.counts
        lines = [
            f"Slots: {taught} learned from, {held} held back, {lost} could not be received.",
            "",
            f"antenna   compression at +{PEAK_DB:g} dB      image   thresholds off, RMS (worst)",
        ]
        row = "{:7d}{:21.2f} dB{:8.1f} dB{:17.2f} ({:.2f}) steps"
        for n, values in enumerate(self.rows()):
            deaf = f"{n:7d}   hears next to no signal, so its radio is unknown. Check its cable."
            lines.append(row.format(*values.values()) if self.heard[n] else deaf)
        lines += ["", f"{'On the slots held back':<48}{'data sheet':>12}{'learned':>10}"]
        labels = {
            "Cross-entropy of a sample's codes (bits)": 1,
            "Noise and distortion over the input (dB)": 1,
            "Wrong bits, as the LLRs predict them (%)": 100,
        }
        for (label, unit), old, new in zip(labels.items(), self.before, self.after, strict=True):
            if math.isfinite(old):
                lines.append(f"{label:<48}{unit * old:12.3f}{unit * new:10.3f}")
        if self.model.radio is None:
            lines.append(
                "\nThe learned radio is no better than the data sheet, so the model keeps the data "
                "sheet. Either the radio is nearly ideal, or the slots are too few or too weak."
            )
        return "\n".join(lines)
