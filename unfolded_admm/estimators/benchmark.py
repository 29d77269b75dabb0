"""The paper's benchmark: no reconstruction at all."""

from dataclasses import replace

from unfolded_admm.estimators.base import Estimator
from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.estimators.runtime.chunks import check_input
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot


class Benchmark(Estimator, name="benchmark"):
    """The DFT of the ADC output. On a slot, the channel and the bits are the linear receiver's."""

    def forward(self, observation: Observation | Slot) -> Estimate:
        check_input(observation)
        batch, signal = observation.batch_shape, ofdm.to_frequency(observation.samples)
        if isinstance(observation, Slot):
            linear = BussgangLMMSE()
            linear.compiled, linear.channel_estimator = self.compiled, self.channel_estimator
            linear.layer_parts = self.layer_parts
            return replace(linear(observation), signal=signal, evidence=None)
        return Estimate(signal[..., observation.data_subcarriers, :].expand(*batch, -1, -1))
