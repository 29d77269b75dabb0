"""Gradients in a plain loop: python -m benchmarks.gradients [--steps N]

Each step draws a batch of slots with its own resolution, constellation, SNR and interferers, and
takes a step of Adam on the bits' cross-entropy. No gradient is clipped and no step is skipped.
"""

import argparse
import warnings

import torch
from tqdm import trange

import unfolded_admm as ua
from tests.small_slots import arguments, drawn
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation import Stream

CHOICES = {
    "adc_bits": [1, 2, 3, 4, 8],
    "constellation": ["bpsk", "qpsk", "8psk", "16qam", "64qam"],
    "snr_db": [0, 10, 20, 40],
    "antennas": [1, 2, 4],
    "users": [1, 2],
    "frequency_offset": [0.0, 0.2],
    "amplifier_backoff_db": [None, None, 2.0],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--layers", type=int, default=8)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    torch.set_flush_denormal(True)
    model = ua.load("unfolded").truncated(options.layers).requires_grad_().train()
    optimiser, failed = torch.optim.Adam(model.parameters(), 0.003), 0
    for step in trange(options.steps, disable=None):
        rng = Stream.of("train", step, 1).rng
        case = {key: values[rng.integers(len(values))] for key, values in CHOICES.items()}
        both = [drawn(1, 2 * step + n, split="train", interferers=n, **case) for n in (0, 1)]
        each = [arguments(drops) for drops in both]
        given = each[0] | {
            key: torch.cat([one[key] for one in each])
            for key in ("samples", "pilots", "adc_levels")
        }
        points = constellation_named(case["constellation"]).standard_tensor(given["samples"])
        learned = {"pilots": given["pilots"], "constellation": points}
        slot = ua.Slot(**given | {key: value.requires_grad_() for key, value in learned.items()})
        optimiser.zero_grad()
        ua.losses.bits(model(slot), slot, torch.cat([d.sent_bits for d in both])).backward()
        gradients = (w.grad for w in (*model.parameters(), *learned.values()))
        if not all(g.isfinite().all() for g in gradients if g is not None):
            failed += 1
            print(f"Step {step} has a gradient that is not finite: {case}", flush=True)
            model = ua.load("unfolded").truncated(options.layers).requires_grad_().train()
            optimiser = torch.optim.Adam(model.parameters(), 0.003)
        optimiser.step()
    print(f"{failed} of {options.steps} steps had a gradient that is not finite.")


if __name__ == "__main__":
    main()
