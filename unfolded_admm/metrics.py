"""NMSE and bit errors. The first axis counts drops; arrays are NumPy's or PyTorch's."""

import torch
from torch import Tensor

from unfolded_admm.phy.checks import numeric
from unfolded_admm.phy.observation import Values
from unfolded_admm.phy.ofdm import power


def energy(values: Tensor) -> Tensor:
    """Σ |values|² in each drop, float64 [B]."""
    return power(values.to(torch.complex128)).flatten(1).sum(1)


def nmse_db(estimate: Values, truth: Values, weight: Values | None = None) -> float:
    """Σ w |estimate - truth|² / Σ w |truth|² in dB, with the drops' importance weights w [B]."""
    estimate, truth = numeric("estimate", estimate), numeric("truth", truth)
    w = 1 if weight is None else numeric("weight", weight)
    return ratio_db((w * energy(estimate - truth)).sum(), (w * energy(truth)).sum())


def ratio_db(error: Tensor, reference: Tensor) -> float:
    """The NMSE of sums that `energy` gave."""
    return 10 * (error / reference).log10().item()


def bits_of(labels: Tensor, count: int) -> Tensor:
    """Bool [..., count], most significant first."""
    return (labels[..., None] >> torch.arange(count - 1, -1, -1, device=labels.device) & 1).bool()


def bit_errors(llr: Values, bits: Values) -> Tensor:
    """The count in each drop, from log P(1) / P(0). A ratio that is not a number is wrong."""
    llr, bits = numeric("llr", llr), numeric("bits", bits)
    return (((llr > 0) != bits) | llr.isnan()).flatten(1).sum(1)
