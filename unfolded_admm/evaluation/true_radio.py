"""The reference for a learned radio: the receiver that is told the simulated one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_admm.estimators import Radio
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.phy.quantisers import gaussian_quantiser, midpoints
from unfolded_admm.simulation.radio import analogue
from unfolded_admm.simulation.scenario import Scenario

_LINEAR = 1e6  # a saturation that no sample comes near


class TrueRadio(Radio, name="true radio"):
    """It has the simulator's own curve, and its thresholds with the gain that they make."""

    def __init__(self, antennas: int, adc_levels: Any) -> None:
        super().__init__(antennas, adc_levels)
        self.saturation = nn.Parameter(torch.ones(antennas))  # over the ADC's top level

    @classmethod
    def of(cls, scenario: Scenario) -> "TrueRadio":
        """That of the first access point."""
        adc = gaussian_quantiser(scenario.adc_kind, scenario.adc_bits)
        radio = cls(scenario.antennas, adc.levels).requires_grad_(False)
        saturation, image, thresholds, levels = scenario.hardware(1, scenario.antennas, adc)
        radio.saturation.copy_(saturation[0].clamp_max(_LINEAR) / levels[-1])
        radio.image.copy_(torch.view_as_real(image[0]))
        radio.threshold_errors.copy_((thresholds[0] - midpoints(levels)) / levels.diff().min())
        return radio

    def curve(self, p: Problem) -> Callable[[Tensor], Tensor]:
        saturation = self.saturation * self.unit(p) * self.levels[-1].item()
        return partial(analogue, saturation=saturation, image=torch.view_as_complex(self.image))
