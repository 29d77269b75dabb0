"""What a model was trained on, and whether an observation lies within it."""

import math
import warnings
from typing import Any

import torch

from unfolded_admm.phy.link import Link

Coverage = dict[str, Any]

# Training meets a continuous range at some points only, so its ends have some slack.
_SLACK = {"snr_db": 3.0, "data_fraction": 0.05, "channel_error": 1e-3}


class OutsideTrainingWarning(UserWarning):
    """The observation is unlike those that the model was trained on."""


def coverage(link: Link) -> Coverage:
    """The constellation, and [least, most] of each other quantity. SNR is per data bin."""
    noise = link.noise_power.clamp_min(torch.finfo(link.noise_power.dtype).tiny)
    snr = (link.user_power().detach().sum(-1) / noise.detach()).clamp(1e-10, 1e10)
    fixed = {
        "adc_levels": link.adc_levels.shape[-1],
        "antennas": link.antennas,
        "users": link.users,
        "data_fraction": len(link.data_subcarriers) / link.dft_size,
    }
    return {
        "constellations": [link.constellation],
        **{name: [value, value] for name, value in fixed.items()},
        "snr_db": [10 * math.log10(end.item()) for end in snr.aminmax()],
        "channel_error": [end.item() for end in link.channel_error.aminmax()],
    }


def union(a: Coverage | None, b: Coverage | None) -> Coverage | None:
    if a is None or b is None:
        return a or b
    merged = {name: sorted({*a[name], *b[name]}) for name in a}
    return {name: v if name == "constellations" else [v[0], v[-1]] for name, v in merged.items()}


def warn_if_outside(trained_on: Coverage, link: Link) -> None:
    """The text leaves out values that vary by drop, so that Python shows it once."""
    if type(link.channel) is not torch.Tensor or link.channel.is_meta:
        return  # a traced or fake tensor has no values
    seen = coverage(link)
    known = trained_on["constellations"]
    faults = [
        f"constellation {c} is not in {known}" for c in seen["constellations"] if c not in known
    ]
    for name in [name for name in seen if name != "constellations"]:
        (low, high), (least, most), slack = trained_on[name], seen[name], _SLACK.get(name, 0)
        if least < low - slack or most > high + slack:
            value = "" if name in ("snr_db", "channel_error") else f" = {least:.3g}"
            faults.append(f"{name}{value} is outside {low:.3g} to {high:.3g}")
    if faults:
        warnings.warn(
            f"This observation is outside what the model was trained for: {'; '.join(faults)}. "
            'The estimate may be poorer. Compare with load("ep"), or fine-tune the model.',
            OutsideTrainingWarning,
            stacklevel=2,
        )
