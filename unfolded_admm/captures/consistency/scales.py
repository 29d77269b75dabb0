"""Mistaken scales: of the channel, as from a DFT's normalisation, and of the noise power."""

import torch
from torch import Tensor

from unfolded_admm.captures.consistency.fit import Shape
from unfolded_admm.captures.consistency.replicas import Replica, Statistics
from unfolded_admm.phy import ofdm


def scale_causes(
    seen: Statistics, replicas: list[Replica], shape: Shape, spread: Statistics
) -> list[str]:
    """The changes of scale under which the replicas look like the capture."""
    link = replicas[0].link

    def distance(gain: float = 1.0, noise_power: Tensor | None = None) -> float:
        """From the capture, in tolerances."""
        drawn = [Statistics.of(r.samples(gain, noise_power), shape) for r in replicas]
        score, floor_db, power_db = torch.tensor(drawn).mean(0).tolist()
        return max(
            abs(score - seen.score) / (0.2 * seen.score + 4 * seen.score**0.5 + 10),
            abs(floor_db - seen.floor_db) / (0.7 + 3 * spread.floor_db),
            abs(power_db - seen.power_db) / (0.5 + 3 * spread.power_db),
        )

    causes = []
    root = link.dft_size**0.5
    # Of gains that fit alike, as they do behind a saturated ADC, the mildest comes first.
    gains = {root: "√M too weak", 1 / root: "√M too strong"}
    gains |= {root**2: "M too weak", root**-2: "M too strong"}
    for gain, fault in gains.items():
        if distance(gain) < 1:
            causes.append(
                f"a DFT's normalisation has made the channel {fault} (M = {link.dft_size}). "
                "samples is the unitary inverse DFT of G s, with G = fft(taps, M) unnormalised"
            )
            break

    signal = ofdm.power(replicas[0].signal).mean((1, 2)).median()
    stated = link.noise_power.median()
    profile = link.noise_power / stated if stated else torch.ones_like(link.noise_power)
    powers = signal * torch.logspace(-5, 3, 28, dtype=signal.dtype)
    distances = torch.tensor([distance(noise_power=power * profile) for power in powers])
    if len(fitting := powers[distances < 1]):
        best = powers[distances.argmin()]
        shown = f"{fitting[-1]:.1g} or less" if distances[0] < 1 else f"about {best:.1g}"
        causes.append(
            f"noise_power is {stated:.3g} where the samples show {shown}. It is a power per "
            "complex sample, not in dB, not an SNR and not a standard deviation"
        )
    return causes
