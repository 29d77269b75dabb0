"""The linear peer."""

import torch
from torch import nn

from unfolded_admm.estimators.units import in_adc_units
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Estimate, Evidence, Observation
from unfolded_admm.phy.quantisers import bussgang


class BussgangLMMSE(nn.Module):
    """Linearise each antenna's ADC, then apply the Wiener filter on each subcarrier.

    With r the linearised spectrum, W its noise and distortion, and C = G Gᴴ + q I, where q is the
    power that the channel estimate misses: signal = C (C + W)⁻¹ r, symbols = Gᴴ (C + W)⁻¹ r.
    """

    def forward(self, observation: Observation) -> Estimate:
        link = in_adc_units(observation)
        scale = link.scale[..., None, None]
        power = link.antenna_power()
        adc = bussgang(link.levels[..., None, :], link.thresholds[..., None, :], power)
        offset = (1 + 1j) * adc.offset[..., None, :]
        linear = (observation.samples / scale - offset) / adc.gain[..., None, :]
        r = ofdm.to_frequency(linear)[..., observation.data_subcarriers, :]

        disturbance = adc.distortion_power + link.noise_power[..., None]
        diagonal = (disturbance + link.mismatch[..., None])[..., None, :]
        # Float64, because a strong user and a fine ADC make this matrix ill-conditioned.
        g = link.response.to(torch.complex128)
        covariance = g @ g.mH + torch.diag_embed(diagonal)
        whitened = torch.linalg.inv_ex(covariance).inverse @ r.to(g.dtype)[..., None]
        symbols = (g.mH @ whitened)[..., 0].to(r.dtype)
        signal = r - disturbance[..., None, :] * whitened[..., 0].to(r.dtype)
        variance = (disturbance.mean(-1) * link.scale**2).expand(signal.shape[:-2])
        return Estimate(signal * scale, symbols, Evidence(r * scale, variance))
