"""The likelihood of a radio that is not ideal, with weights for each antenna's faults."""

import math
from collections.abc import Callable
from typing import Any

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor, nn

from unfolded_admm.estimators.blocks import cells, radio
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.parts.likelihood import Likelihood
from unfolded_admm.phy import checks
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.quantisers import bussgang, midpoints

KNEE = 4.0  # of the compression, over the nominal input power
_ALIKE = 0.05  # of a step, by which an ADC's levels may differ from the data sheet's


class Radio(Likelihood, name="radio"):
    """Each antenna's compression, IQ image and ADC thresholds. It starts as the data sheet.

    The radio lies behind the gain control, so it scales with an input's `adc_levels`. Its gain
    cannot be told from that of an estimated channel. By convention it is 1 for a weak input, and
    `learn_radio` keeps each antenna's thresholds on average as far apart as the data sheet's. Only
    from slots with a known channel does it learn that spacing too.

    Args:
        antennas: their number.
        adc_levels: the data sheet's, [Q], in any unit. Of a slot's `adc_levels`, the first row.

    Attributes:
        compression: [N, 2, 2], the real and imaginary parts of a and b in `blocks/radio.py`.
        image: [N, 2], those of γ.
        threshold_errors: [N, 2, Q - 1], on I and on Q, in the smallest step between two levels.
    """

    @own_precision(weights=True)
    def __init__(self, antennas: int, adc_levels: Any) -> None:
        super().__init__()
        checks.check_count("antennas", antennas)
        self.antennas, self.levels = int(antennas), _in_nominal_units(adc_levels)
        self._arguments["adc_levels"] = _first_row(adc_levels).tolist()
        self.compression = nn.Parameter(torch.zeros(antennas, 2, 2))
        self.image = nn.Parameter(torch.zeros(antennas, 2))
        self.threshold_errors = nn.Parameter(torch.zeros(antennas, 2, len(self.levels) - 1))

    def extra_repr(self) -> str:
        return f"antennas={self.antennas}, {len(self.levels)} ADC levels"

    def prepare(self, p: Problem) -> Problem:
        """The link starts from what the codes say of a Gaussian input, as it does from Bussgang's
        model. That undoes the radio's gain, its offsets and its image."""
        p = p._replace(cells=self.intervals(p))
        power, dc = p.input_power.expand(-1, p.y.shape[1], -1, -1), torch.zeros_like(p.y)
        if p.given is not None and isinstance(p.given.dc_power, Tensor) and p.given.dc_power.any():
            assert p.linearised is not None
            dc = dc + self._before(p, p.linearised.mean.mean((1, 2), True)) * (p.given.dc_power > 0)
        edges, rails = p.ops.through_radio(p.cells, Message(dc, power), self.curve(p))
        mean, variance = p.ops.adc(edges, Message(dc, power), torch.zeros_like(power)).message
        mean = p.ops.along_rails(mean, dc, rails.inverse())
        # All symbols get the gain of their mean, or the channel would seem to change.
        distortion = variance.mean(1, keepdim=True)
        mean = dc + (mean - dc) * ((power + distortion) / (power + variance))
        return p._replace(linearised=Message(mean, distortion))

    def intervals(self, p: Problem) -> cells.Cells:
        self._check(p)
        errors = self.threshold_errors.to(p.levels) * self.step
        thresholds = p.thresholds[..., None, :] + self.unit(p).mT[..., None] * errors
        return cells.Cells.of_rails(p.codes, thresholds.sort().values)

    def update(
        self, p: Problem, prediction: Message, noise_power: Tensor, *more: Any
    ) -> cells.Update:
        at_input = Message(prediction.mean, prediction.variance + noise_power)
        edges, rails = p.ops.through_radio(p.cells, at_input, self.curve(p))
        update = p.ops.adc(edges, prediction, noise_power, *more)
        mean = p.ops.along_rails(update.message.mean, prediction.mean, rails)
        return update._replace(message=Message(mean, update.message.variance))

    def log_probability(self, p: Problem, prediction: Message) -> Tensor:
        edges, _ = radio.linearised(self.intervals(p), prediction, self.curve(p))
        return cells.log_probability(edges, prediction)

    def curve(self, p: Problem) -> radio.Curve | Callable[[Tensor], Tensor]:
        """From the input [B, S, M, N] to what the ADCs get. A subclass may give another."""
        first, second = torch.view_as_complex(self.compression).to(p.y).mT[:, None, None, None]
        image = torch.view_as_complex(self.image).to(p.y)[None, None, None]
        return radio.Curve(KNEE * self.unit(p).square(), first, second, image)

    def unit(self, p: Problem) -> Tensor:
        """The RMS input that the gain control aims at, [B, 1, 1, 1 or N]."""
        unit = (p.levels[..., -1:] - p.levels[..., :1]).mT / (
            self.levels[-1] - self.levels[0]
        ).item()
        if len(self.levels) > 2:
            return unit
        # Signs may be of any size.
        power = p.input_power + (0.0 if p.given is None else p.given.dc_power)
        return unit * (power / unit.square()).mean(-1, keepdim=True).sqrt()

    @property
    def step(self) -> float:
        """The smallest, in the `unit`."""
        return self.levels.diff().min().item()

    def without_gain(self, errors: Tensor) -> Tensor:
        """Threshold errors [..., 2, Q - 1] without the part that is a gain."""
        nominal = midpoints(self.levels).to(errors)
        gain = (errors * nominal).sum((-2, -1), keepdim=True) / (2 * nominal.square().sum() + 1e-12)
        return errors - gain * nominal

    def _before(self, p: Problem, dc: Tensor) -> Tensor:
        """A DC offset as the data sheet shows it, without the part that the thresholds make."""
        shift = torch.view_as_complex(self.threshold_errors.mean(-1).contiguous()).to(dc)
        return dc + shift * self.step * self.unit(p)

    def _check(self, p: Problem) -> None:
        cure = "Learn a radio for that one, or use a model without a radio, such as unfolded."
        if p.y.shape[-1] != self.antennas:
            raise ValueError(
                f"The model's radio has {self.antennas} antennas, but the input is from an array "
                f"of {p.y.shape[-1]}. {cure}"
            )
        if p.levels.shape[-1] != len(self.levels):
            raise ValueError(
                f"The model's radio has an ADC of {len(self.levels)} levels, but the input's "
                f"adc_levels are those of an ADC of {p.levels.shape[-1]}. {cure}"
            )
        gaps = p.levels / self.unit(p).mT - self.levels.to(p.levels)
        if len(self.levels) > 2 and checks.anywhere(gaps.abs() > _ALIKE * self.step + 1e-3):
            raise ValueError(
                "The input's adc_levels are no multiple of those of the model's radio, so they "
                f"are from another ADC. {cure}"
            )


def _first_row(adc_levels: Any) -> Tensor:
    levels = checks.numeric("adc_levels", adc_levels).detach().cpu()
    levels = levels.reshape(-1, levels.shape[-1] if levels.ndim else 1)[0]
    if (
        levels.is_complex()
        or len(levels) < 2
        or not (levels.isfinite().all() and (levels.diff() > 0).all())
    ):
        raise ValueError("adc_levels must hold two or more real levels, in ascending order.")
    return levels.double()


def _in_nominal_units(adc_levels: Any) -> Tensor:
    """Scaled so that a Gaussian input of the power 1 has the least distortion."""
    levels = _first_row(adc_levels)
    levels = levels / (levels[-1] - levels[0])
    if len(levels) == 2:
        return levels * 2 / math.sqrt(math.pi)

    def distortion(log_power: float) -> float:
        power = levels.new_tensor(log_power).exp()
        return (bussgang(levels, midpoints(levels), power).distortion_power / power).log().item()

    return levels * math.exp(-minimize_scalar(distortion, bounds=(-6, 1)).x / 2)
