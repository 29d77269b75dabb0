"""The paper's benchmark: no reconstruction at all."""

from unfolded_admm.estimators.registry import Estimator
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Estimate, Observation


class Benchmark(Estimator, name="benchmark"):
    """The DFT of the ADC output, on the data subcarriers."""

    def forward(self, observation: Observation) -> Estimate:
        signal = ofdm.to_frequency(observation.samples)[..., observation.data_subcarriers, :]
        return Estimate(signal.expand(*observation.batch_shape, -1, -1))
