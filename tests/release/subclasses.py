"""A user's models, written against commit 4007e8d, which stored their weights and outputs.

They stand for programs that we cannot edit, so they must never be changed.
"""

from typing import ClassVar

import torch

import unfolded_admm as ua
from unfolded_admm.estimators import PlainUnfolding
from unfolded_admm.estimators.blocks import cells


class OwnBlocks(ua.UnfoldedADMM, name="released blocks"):
    """Every block is replaced."""

    PER_LINK = ua.UnfoldedADMM.PER_LINK | {"pull": 0.1}
    PER_USER = ua.UnfoldedADMM.PER_USER | {"shrink": lambda layer: 0.8 + 0.03 * layer}

    def adc_block(self, p, s, v):
        adc = super().adc_block(p, s, v)
        mean, variance = adc.message
        centre = (p.y + cells.clip(s.to_adc.mean, p.cells)) / 2
        message = adc.message._replace(
            mean=mean + v.pull * (centre - mean),
            variance=variance + 0.2 * s.channel.noise_power + 0.01 * s.to_adc.variance,
        )
        return adc._replace(message=message, surprise=1.1 * adc.surprise)

    def symbol_block(self, p, s, v):
        message = super().symbol_block(p, s, v)
        mean = v.shrink * message.mean + 0.1 * s.symbols
        return message._replace(mean=mean, variance=message.variance + 0.05 * v.temperature)

    def distortion_block(self, p, s):
        unsure = s.from_symbols.variance.clamp_max(1).mean((1, 2), keepdim=True)
        return 0.5 * super().distortion_block(p, s) + 0.3 * s.distortion + 0.1 * unsure

    def linear_block(self, channel, from_adc, from_symbols, v):
        noisier = channel._replace(mismatch=channel.mismatch + 0.3 * channel.noise_power)
        wider = from_symbols._replace(variance=1.2 * from_symbols.variance)
        fit = super().linear_block(noisier, from_adc, wider, v)
        return fit._replace(
            signal=fit.signal + v.pull * (from_adc.mean - fit.signal),
            symbols=0.95 * fit.symbols,
            to_adc=fit.to_adc._replace(variance=1.1 * fit.to_adc.variance),
            to_symbols=fit.to_symbols._replace(variance=1.2 * fit.to_symbols.variance),
        )

    def link_block(self, p, s, adc, fit, v):
        new = super().link_block(p, s, adc, fit, v)
        residual = (adc.message.mean - fit.signal).mean((1, 2), keepdim=True)
        return new._replace(link=new.link._replace(dc=new.link.dc + 0.3 * residual))


class OwnProjections(ua.UnfoldedADMM, name="released projections"):
    """No block is replaced, yet the blocks must call these two."""

    def __init__(self, layers=4, hidden=2, widening=0.0):
        super().__init__(layers, hidden=hidden)
        self.widening = widening
        self.doubt = torch.nn.Parameter(torch.tensor(0.1))

    def cell_moments(self, low, high):
        mean, variance = super().cell_moments(low - self.widening, high + self.widening)
        return 0.97 * mean, variance

    def symbol_moments(self, p, seen):
        belief = super().symbol_moments(p, seen._replace(variance=1.3 * seen.variance))
        return belief._replace(mean=(1 - self.doubt) * belief.mean)


class OwnLink(ua.UnfoldedADMM, name="released link"):
    """Only the link's block is replaced.

    It does not read `adc.message`, which the release's kernels got wrong for such a class.
    """

    LINK_PER_SLOT = ua.UnfoldedADMM.LINK_PER_SLOT | {"noise_margin": 1.2}
    LINK_PER_USER = ua.UnfoldedADMM.LINK_PER_USER | {"memory": 0.3}

    def link_block(self, p, s, adc, fit, v):
        adc = adc._replace(excess=0.8 * adc.excess)
        fit = fit._replace(covariance=1.2 * fit.covariance)
        new = super().link_block(p, s, adc, fit, v)

        memory = v.memory.mT[:, None]  # [B, K, 1] to [B, 1, 1, K]
        response = new.link.response + memory * (s.link.response - new.link.response)
        link = new.link._replace(response=response, error=1.1 * new.link.error)
        channel = new.channel._replace(
            response=response[:, None, p.channel.bins],
            noise_power=v.noise_margin[..., None] * link.noise_power,
            mismatch=new.channel.mismatch * adc.surprise.clamp(1, 2),
        )
        return new._replace(link=link, channel=channel)


class OwnStep(PlainUnfolding, name="released step"):
    VALUES: ClassVar = PlainUnfolding.VALUES | {"hardness": 0.4, "rho_cells": 2.0}

    def step(self, p, index):
        step = super().step(p, index)
        hardness = self.layer_values()["hardness"][index]

        def project_cells(z):
            return (1 - hardness) * step.project_cells(z) + hardness * cells.clip(z, p.cells)

        return step._replace(
            rho_1=1.2 * step.rho_1,
            rho_3=0.9 * step.rho_3,
            project_symbols=lambda x: 0.95 * step.project_symbols(x),
            project_cells=project_cells,
            update_x=lambda b, z: step.update_x(0.97 * b, z),
            dual_steps=[1.5 * size for size in step.dual_steps],
        )
