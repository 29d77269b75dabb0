"""The linear peer."""

from unfolded_admm.estimators.blocks import linear
from unfolded_admm.estimators.problem import Batch, problem_of
from unfolded_admm.estimators.registry import Estimator
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Estimate, Evidence, Observation
from unfolded_admm.phy.quantisers import bussgang


class BussgangLMMSE(Estimator, name="lmmse"):
    """Linearise each antenna's ADC, then apply the Wiener filter on each subcarrier.

    With r the linearised spectrum, W its noise and distortion, and C = G Gᴴ + q I, where q is the
    power that the channel estimate misses: signal = C (C + W)⁻¹ r, symbols = Gᴴ (C + W)⁻¹ r.
    """

    def forward(self, observation: Observation) -> Estimate:
        batch, parts = Batch(observation), []
        for p in map(problem_of, batch.chunks()):
            c = p.channel
            adc = bussgang(p.levels[..., None, :, :], p.thresholds[..., None, :, :], p.input_power)
            r = c.on_data(ofdm.to_frequency((p.y - (1 + 1j) * adc.offset) / adc.gain))
            w, q = adc.distortion_power + c.noise_power, c.on_data(c.mismatch)
            x = linear.times(linear.wiener_filter(c.response, w + q), r)
            signal = r - w / (w + q) * (r - linear.times(c.response, x))
            variance = (w * p.scale**2).mean((-2, -1)).expand(r.shape[:-2])
            parts.append((signal * p.scale, x, r * p.scale, variance))
        signal, x, *evidence = (batch.join(list(part)) for part in zip(*parts, strict=True))
        return Estimate(signal, x, Evidence(*evidence))
