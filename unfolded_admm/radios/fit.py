"""The radio under which the ADC's codes are most probable, for fixed predictions of the samples.

Each antenna has its own weights. Their information matrix is the sum of the samples' squared
scores, as in Berndt, Hall, Hall and Hausman, "Estimation and Inference in Nonlinear Structural
Models". Two more weights take up what the prediction has wrong: its gain, and its variance.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import isotonic_regression
from torch import Tensor

from unfolded_admm.estimators.blocks import cells, radio
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.estimators.inputs.problem import Problem
from unfolded_admm.estimators.parts.radio import KNEE, Radio

_STEPS = 2
_OUTLIERS = 1e-3  # the share of samples that may have any codes, as behind wrong decisions
_LEAST_GAP = 0.02  # between two thresholds, in steps
# The priors' deviations: of a and b, of γ, of the two nuisances, and of a threshold in steps.
_SMOOTH_DEVIATIONS, _THRESHOLD_DEVIATION = (0.5, 0.5, 1.0, 1.0, 0.05, 0.05, 1.0, 1.0), 0.3
_SMOOTH, _GAIN = len(_SMOOTH_DEVIATIONS), 6


def refit(learned: Radio, slots: Sequence[tuple[Problem, Message]]) -> None:
    """Move the weights by Newton's method. Each slot comes with the prediction of its samples."""
    count = learned.threshold_errors[0].numel()
    precision = np.r_[_SMOOTH_DEVIATIONS, [_THRESHOLD_DEVIATION] * count] ** -2.0
    chain = np.eye(_SMOOTH + count)  # from the weights to the thresholds, whose scores are known
    if all(p.link is not None and p.link.response.any() for p, _ in slots):
        precision[_GAIN] = 1e12  # the channel is known, so any gain is the radio's
    else:
        free = learned.without_gain(torch.eye(count).view(count, 2, -1))
        chain[_SMOOTH:, _SMOOTH:] = free.flatten(1)
    nuisances = torch.zeros(learned.antennas, 2)
    for _ in range(_STEPS):
        own = learned.compression, learned.image, nuisances, learned.threshold_errors
        weights = torch.cat([part.detach().flatten(1) for part in own], 1)
        each = [_scores(learned, weights[:, :_SMOOTH], *slot) for slot in slots]
        for antenna, by_slot in enumerate(zip(*each, strict=True)):
            scores = sparse.vstack(by_slot)
            information = chain @ (scores.T @ scores).toarray() @ chain.T + np.diag(precision)
            slope = chain @ scores.sum(0) - precision * weights[antenna].numpy()
            weights[antenna] += torch.from_numpy(chain @ np.linalg.solve(information, slope))
        with torch.no_grad():
            for part, new in zip(own, weights.split([4, 2, 2, count], 1), strict=True):
                part.copy_(new.view_as(part))
            learned.threshold_errors.copy_(_in_order(learned))


@torch.enable_grad()
def _scores(
    learned: Radio, smooth: Tensor, p: Problem, prediction: Message
) -> list[sparse.csr_array]:
    """For each antenna, the slopes [samples, weights] of each sample's log-probability."""
    assert p.given is not None  # whose symbols without data or pilots may hold anything
    by_sample = smooth.to(p.levels).expand(*p.y.shape, -1).clone().requires_grad_()
    first, second, image, nuisance = torch.view_as_complex(by_sample.unflatten(-1, (-1, 2))).unbind(
        -1
    )
    curve = radio.Curve(KNEE * learned.unit(p).square(), first, second, image)
    edges = cells.Cells(*(edge.detach().requires_grad_() for edge in learned.intervals(p)))
    prediction = Message(
        prediction.mean * nuisance.real.exp(), prediction.variance * nuisance.imag.exp()
    )
    logs = cells.log_probability(radio.linearised(edges, prediction, curve)[0], prediction)
    levels = len(learned.levels)
    logs = logs.logaddexp(logs.new_tensor(math.log(_OUTLIERS / levels**2)))
    of_smooth, *of_edges = torch.autograd.grad((logs * p.given.active).sum(), [by_sample, *edges])

    # A code's lower edge is the threshold before it. The outermost edges are no thresholds.
    step = learned.step * learned.unit(p)
    of_edges = [torch.view_as_real(slope * step) for slope in of_edges]
    numbers = torch.cat([p.codes - 1, p.codes], -1).long()
    slopes = torch.cat(
        [of_smooth, torch.cat(of_edges, -1) * ((numbers >= 0) & (numbers < levels - 1))], -1
    )
    places = _SMOOTH + numbers.clamp(0, levels - 2) + (levels - 1) * torch.tensor([0, 1, 0, 1])
    places = torch.cat([torch.arange(_SMOOTH).expand_as(of_smooth), places], -1)
    starts = np.arange(0, slopes[..., 0, :].numel() + 1, slopes.shape[-1])
    shape = len(starts) - 1, _SMOOTH + 2 * (levels - 1)
    return [
        sparse.csr_array(
            (values.flatten().double().numpy(), columns.flatten().numpy(), starts), shape
        )
        for values, columns in zip(slopes.unbind(-2), places.unbind(-2), strict=True)
    ]


def _in_order(learned: Radio) -> Tensor:
    """The threshold errors, such that the thresholds ascend and no interval is closed."""
    nominal = (learned.levels[1:] + learned.levels[:-1]).to(learned.image) / (2 * learned.step)
    apart = _LEAST_GAP * torch.arange(len(nominal))
    thresholds = nominal + learned.threshold_errors
    rows = (thresholds - apart).flatten(0, 1).double().numpy()
    ascending = torch.from_numpy(np.stack([isotonic_regression(row).x for row in rows]))
    return ascending.view_as(thresholds) + apart - nominal
