"""The training loss: each drop's error against the LMMSE estimator's, on a log scale."""

from torch import Tensor

from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.slot import Slot

# Far below any ADC's distortion. It keeps the logarithm finite where a channel is zero.
_LEAST_ERROR = 1e-12


def mean_error(estimate: Tensor, signal: Tensor, observation: Observation | Slot) -> Tensor:
    """The mean squared error in units of the ADC range: [..., B, L, S, D, N] to [..., B, L]."""
    scale = observation.adc_levels.abs().amax(-1)[..., None, None]
    if isinstance(observation, Slot):
        scale = scale.amax(-3, keepdim=True)  # over the antennas
    return ofdm.power((estimate - signal) * (1 / scale)).mean((-3, -2, -1)) + _LEAST_ERROR


def layered_loss(
    errors: Tensor, lmmse_error: Tensor, earlier_layers_weight: float, per_drop_weight: float = 0.5
) -> Tensor:
    """log(error / LMMSE error), from `errors` [layers, B, L] after each layer.

    The last layer has the weight 1, and all the others together `earlier_layers_weight`.
    `per_drop_weight` goes to the mean over drops, in which weak and strong drops count alike. The
    rest compares the sums of errors, as NMSE does, so that it feels a rare failure.
    """
    each = (errors / lmmse_error).log().flatten(1).mean(1)
    together = (errors.flatten(1).sum(1) / lmmse_error.sum()).log()
    by_layer = per_drop_weight * each + (1 - per_drop_weight) * together
    if len(by_layer) == 1 or not earlier_layers_weight:
        return by_layer[-1]
    earlier = earlier_layers_weight * by_layer[:-1].mean()
    return (by_layer[-1] + earlier) / (1 + earlier_layers_weight)
