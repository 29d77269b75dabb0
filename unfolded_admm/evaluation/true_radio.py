"""The reference for a learned radio: the receiver that is told the simulated one."""

from collections.abc import Callable

from torch import Tensor

from unfolded_admm.estimators import Radio
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.phy.quantisers import gaussian_quantiser, midpoints
from unfolded_admm.simulation.radio import Hardware
from unfolded_admm.simulation.scenario import Scenario


class TrueRadio(Radio, name="true radio"):
    """It has the simulator's own curve, and its thresholds with the gain that they make."""

    hardware: Hardware

    @classmethod
    def of(cls, scenario: Scenario) -> "TrueRadio":
        """That of the first access point."""
        adc = gaussian_quantiser(scenario.adc_kind, scenario.adc_bits)
        radio = cls(scenario.antennas, adc.levels).requires_grad_(False)
        radio.hardware = scenario.hardware(1, scenario.antennas, adc)
        errors = radio.hardware.thresholds[0] - midpoints(radio.hardware.levels)
        radio.threshold_errors.copy_(errors / adc.levels.diff().min())
        return radio

    def in_convention(self, errors: Tensor) -> Tensor:
        return errors

    def curve(self, p: Problem) -> Callable[[Tensor], Tensor]:
        deviation = self.unit(p) * (self.levels[-1] / self.hardware.levels[-1]).item()
        return lambda z: self.hardware.analogue((z / deviation)[:, None])[:, 0] * deviation
