"""The guard on wrong and on right models: python -m benchmarks.mismatch

Each link has random sizes, SNR and ADC. A wrong one has one or two mismatches of random size, and
is compared with LMMSE. A right one is compared with the same estimator without its guard.
"""

import argparse
import copy
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

import unfolded_admm as ua
from unfolded_admm import metrics
from unfolded_admm.estimators import ModelMismatchWarning
from unfolded_admm.simulation import Multipath, Scenario, Simulator, SlotScenario, Stream

CONSTELLATIONS = ["qpsk", "qpsk", "qpsk", "16qam", "16qam", "64qam", "bpsk", "8psk"]
# Each kind's scenario fields, for a size u from 0 to 1.
KINDS: dict[str, Any] = {
    "frequency offset": lambda u: {"frequency_offset": 0.02 * u},
    "a phase for each symbol": lambda u: {"phase_noise_deg": 120 * u * u},
    "wrong constellation": lambda u: {"sent_constellation": CONSTELLATIONS[2 + int(6 * u)]},
    "DFT spreading": lambda u: {"dft_spread": True},
    "own subcarriers": lambda u: {"empty_share": 0.9 * u},
    "changing channel": lambda u: {"channel_change": 0.5 * u * u},
    "short prefix": lambda u: {"late_echo_share": 0.5 * u},
    "clock offset": lambda u: {"clock_offset_ppm": 300 * u},
    "IQ imbalance": lambda u: {"iq_image_db": -15 - 25 * (1 - u)},
    "clipping": lambda u: {"amplifier_backoff_db": 8 * (1 - u), "amplifier_smoothness": 100.0},
    "wrong power": lambda u: {"power_error_db": 6 * min(2 * u, 1)},
}


def draw_link(stream: Stream, slot: bool, wrong: bool) -> tuple[Any, Any, list[str]]:
    """The truth, the receiver's input, and the kinds of mismatch."""
    rng = stream.rng
    bins, antennas = int(rng.choice([64, 128, 256])), int(rng.choice([1, 2, 4, 4, 8]))
    fields: dict[str, Any] = {
        "dft_size": bins,
        "antennas": antennas,
        "users": int(rng.integers(1, min(antennas, 4) + 1 if slot else min(2 * antennas, 8) + 1)),
        "data_subcarriers": int(bins * rng.choice([0.25, 0.5, 0.75])),
        "data_layout": "adjacent",
        "pilot_subcarriers": int(rng.choice([0, 4])),
        "symbols": 14,
        "prefix": bins // 8,
        "constellation": rng.choice(CONSTELLATIONS),
        "adc_bits": int(rng.integers(1, 5)),
    }
    kinds = rng.choice(list(KINDS), rng.integers(1, 3) * wrong, replace=False).tolist()
    for kind in kinds:
        fields |= KINDS[kind](rng.random())
    channel = Multipath(rng.uniform(0, 30), first_delay=1, mean_excess_delay=1.5, last_delay=7)
    if slot:
        fields |= {"pilot_symbols": 2, "noise_power_known": bool(rng.integers(2))}
        slots = Simulator(SlotScenario(**fields), channel).draw_slots(1, stream)
        return slots, slots.observe(), kinds
    drops = Simulator(Scenario(**fields), channel).draw(1, stream)
    return drops, drops.observe(), kinds


def run(estimator: nn.Module, truth: Any, heard: Any) -> tuple[float, bool]:
    """The NMSE in dB, and whether the estimator warned of its model."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        signal = estimator(heard).signal
    signal = truth.on_data(signal) if isinstance(heard, ua.Slot) else signal
    warned = any(w.category is ModelMismatchWarning for w in caught)
    return metrics.nmse_db(signal, truth.signal), warned


def without_guard(estimator: Any) -> nn.Module:
    bare = copy.deepcopy(estimator)
    bare.guard = False
    return bare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", choices=["wrong", "right"])
    parser.add_argument("--slots", action="store_true", help="in place of observations")
    parser.add_argument("--links", type=int, default=1000)
    parser.add_argument("--estimators", nargs="+", default=["unfolded", "ep"])
    parser.add_argument("--split", default="test", choices=["test", "validation"])
    options = parser.parse_args()
    wrong, estimators = (
        options.models == "wrong",
        {n: ua.load(n, compiled=True) for n in options.estimators},
    )
    peers = {n: ua.load("lmmse") if wrong else without_guard(e) for n, e in estimators.items()}

    rows = defaultdict(list)
    for link in tqdm(range(options.links), disable=None):
        stream = Stream.of(options.split, 0, 200, options.slots, wrong, link)
        truth, heard, kinds = draw_link(stream, options.slots, wrong)
        for name, estimator in estimators.items():
            (own, warned), (peer, _) = (run(e, truth, heard) for e in (estimator, peers[name]))
            for group in "all", *kinds:
                rows[name, group].append((own, peer, warned, link))

    print(f"NMSE over that of {'LMMSE' if wrong else 'the estimator without its guard'}, in dB")
    print("estimator | links | count | of all together | mean | worst (link) | over 1 dB | warned")
    for (name, group), values in sorted(rows.items()):
        own, peer, warned, links = np.array(values).T
        excess = own - peer
        together = 10 * np.log10((10 ** (own / 10)).sum() / (10 ** (peer / 10)).sum())
        print(
            f"{name} | {group} | {len(excess)} | {together:+.2f} | {excess.mean():+.2f} | "
            f"{excess.max():+.2f} ({links[excess.argmax()]:.0f}) | "
            f"{(~(excess <= 1)).sum()} | {warned.mean():.1%}"
        )


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    main()
