"""The users' amplifiers: when their distortion is fitted, and how far each layer trusts it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_admm.estimators.blocks import amplifiers
from unfolded_admm.estimators.blocks.amplifiers import DOUBT, Distortion, Layout
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.parts.prior import Posterior
from unfolded_admm.estimators.state import State
from unfolded_admm.phy.precision import own_precision

SEARCHES = (2, 6)  # the layers that look for distortion; the others only follow what was found
STEP_ODDS = 4.0  # of `ep`, and before training
_MIMICRY = 0.6  # chosen on validation slots with linear amplifiers and 1-bit ADCs


class Amplifiers(nn.Module):
    """It gives the prior its stage `Distortion`, anew in each layer of a slot.

    Attributes:
        log_step_odds: of each layer's new distortion over the old one, from the second fit on.
        log_doubt: of the factor on the variance of what stays unknown, from the first fit on.
    """

    log_step_odds: Any  # parameters, or else numbers
    log_doubt: Any

    @own_precision(weights=True)
    def __init__(self, layers: int, learned: bool) -> None:
        super().__init__()
        fits = max(layers - SEARCHES[0], 0)
        starts = {"log_step_odds": (STEP_ODDS, fits - 1), "log_doubt": (DOUBT, fits)}
        for name, (value, count) in starts.items():
            logs = torch.full((max(count, 0),), value).log()
            setattr(self, name, nn.Parameter(logs) if learned and len(logs) else logs.tolist())

    def forward(self, p: Problem, s: State, posterior: Posterior) -> Distortion | None:
        given, old = p.given, s.states.amplifiers
        if given is None or (old is None and p.layer not in SEARCHES):
            return None
        has_points = given.data.new_tensor([not c.gaussian for c in p.constellation.each])
        data = p.channel.data * has_points
        layout = Layout.of(data, given.bins, p.y.shape[2], p.spreading)
        seen = p.ops.to_points(s.to_symbols, s.distortion)
        fit = p.layer - SEARCHES[0]
        step = _in_fit(self.log_step_odds, fit - 1, STEP_ODDS).sigmoid() if fit else 1.0
        doubt = _in_fit(self.log_doubt, fit, DOUBT).exp()
        belief, mimicked = posterior(p, seen), _mimicked_by_the_adc(p, s)
        new = amplifiers.fitted(layout, given.pilots, seen, belief, old, step, doubt, mimicked)
        if old is not None and p.layer not in SEARCHES:
            new = _only(new, old.power > 0)  # so that no slot's result depends on its batch
        return new if new.power.any() else None


def _in_fit(logarithms: Any, fit: int, start: float) -> Tensor:
    """A model whose `layers` were raised afterwards has the `start` in the new ones."""
    return torch.as_tensor(logarithms[fit] if fit < len(logarithms) else math.log(start))


def _mimicked_by_the_adc(p: Problem, s: State) -> Tensor:
    """A coarse ADC compresses too. Where one user rules its input, the two look alike: [B, K]."""
    assert p.given is not None
    assert p.linearised is not None
    assert s.link is not None
    power = s.link.power(p.given).detach() + 1e-20
    coarseness = (p.linearised.variance / p.input_power)[:, 0].mT.detach()
    alike = (coarseness * power / power.sum(-1, keepdim=True)).square()
    return _MIMICRY * (alike * power).sum(1) / power.sum(1)


def _only(distortion: Distortion, users: Tensor) -> Distortion:
    if users.all():
        return distortion
    return Distortion(*(v * (users if v.ndim == 2 else users[:, None, None]) for v in distortion))
