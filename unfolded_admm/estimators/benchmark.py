"""The paper's benchmark: no reconstruction at all."""

from dataclasses import replace

from unfolded_admm.estimators.batches import batch_of
from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.estimators.registry import Estimator
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot


class Benchmark(Estimator, name="benchmark"):
    """The DFT of the ADC output. On a slot, the channel and the bits are the linear receiver's."""

    def forward(self, observation: Observation | Slot) -> Estimate:
        batch, signal = batch_of(observation).shape, ofdm.to_frequency(observation.samples)
        if isinstance(observation, Slot):
            linear = BussgangLMMSE()
            linear.compiled = self.compiled
            return replace(linear(observation), signal=signal, evidence=None)
        return Estimate(signal[..., observation.data_subcarriers, :].expand(*batch, -1, -1))
