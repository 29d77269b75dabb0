"""The loss that a config names, and how the layers' losses add up."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from hydra.utils import get_object
from torch import Tensor

from unfolded_admm import losses
from unfolded_admm.phy import ofdm
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot

# Far below any ADC's distortion. It keeps the logarithm finite where a channel is zero.
_LEAST_ERROR = 1e-12


class Loss:
    """One of `losses` by its name, or a user's function by its dotted path or as it is.

    Attributes:
        truths: the names of the arguments after the first two, which the data must hold.
        needs_slots: whether the second argument is called `slot`, or the truth is that of bits.
    """

    def __init__(self, named: str | Callable[..., Tensor]) -> None:
        self.function = named if callable(named) else _function_named(named)
        self.name = named if isinstance(named, str) else getattr(named, "__name__", "of your own")
        arguments = list(inspect.signature(self.function).parameters.values())
        if len(arguments) < 2:
            raise ValueError(f"The loss {self.name} must take an estimate and its input first.")
        self.truths = tuple(
            a.name
            for a in arguments[2:]
            if a.default is a.empty and a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)
        )
        self.needs_slots = arguments[1].name == "slot" or "sent_bits" in self.truths
        self.is_nmse, self.is_samples = (self.function is f for f in (losses.nmse, losses.samples))

    @property
    def label(self) -> str:
        """Of the score that is reported for each layer."""
        if self.is_samples or self.function is losses.bits:
            return "Cross-entropy (bits)"
        return "NMSE (dB)" if self.is_nmse else f"Loss ({self.name})"

    def __call__(self, estimate: Estimate, given: Any, truths: Mapping[str, Tensor]) -> Tensor:
        value = self.function(estimate, given, **{name: truths[name] for name in self.truths})
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
            raise ValueError(
                f"The loss {self.name} gave {getattr(value, 'shape', type(value).__name__)}. "
                "Return one real number as a tensor, such as a mean."
            )
        return value.reshape(())

    @torch.no_grad()
    def check(self, item: Any) -> None:
        """Raise now what the loss would raise of this item's truth."""
        if self.function is losses.bits:
            losses.data_bits(item.given, item.truths["sent_bits"])
        elif self.is_nmse and not item.truths["clean_signal"].any():
            raise ValueError("clean_signal is all zeros. Save the signal without noise in it.")


def _function_named(name: object) -> Callable[..., Tensor]:
    if name in losses.__all__:
        return getattr(losses, str(name))  # type: ignore[no-any-return]
    try:
        if callable(
            function := get_object(name) if isinstance(name, str) and "." in name else None
        ):
            return function  # type: ignore[no-any-return]
    except ImportError:
        pass
    raise ValueError(
        f"loss {name!r} is unknown. Choose from {', '.join(losses.__all__)}, or name a function "
        "of your own as MODULE.FUNCTION, with its directory on PYTHONPATH."
    )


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

    `per_drop_weight` goes to the mean over drops, in which weak and strong drops count alike. The
    rest compares the sums of errors, as NMSE does, so that it feels a rare failure.
    """
    each = (errors / lmmse_error).log().flatten(1).mean(1)
    together = (errors.flatten(1).sum(1) / lmmse_error.sum()).log()
    by_layer = per_drop_weight * each + (1 - per_drop_weight) * together
    return over_layers(by_layer, earlier_layers_weight)


def over_layers(by_layer: Tensor, earlier_layers_weight: float) -> Tensor:
    """The last layer has the weight 1, and all the others together `earlier_layers_weight`."""
    if len(by_layer) == 1 or not earlier_layers_weight:
        return by_layer[-1]
    earlier = earlier_layers_weight * by_layer[:-1].mean()
    return (by_layer[-1] + earlier) / (1 + earlier_layers_weight)
