"""Small simulated slots, as objects and as a user's files."""

from dataclasses import replace

import numpy as np

from unfolded_admm.simulation import Multipath, Simulator, SlotScenario, Stream

SMALL = SlotScenario(
    users=2, antennas=4, array_rows=1, spacing_hz=30e3, dft_size=64, prefix=5, data_subcarriers=36,
    data_layout="adjacent", pilot_subcarriers=0, pilot_positions=[2, 11], constellation="16qam",
    adc_bits=2, noise_power_known=False,
)  # fmt: skip


def drawn(count=2, seed=0, snr_db=15, split="validation", **changes):
    channel = Multipath(snr_db=snr_db, last_delay=4)
    return Simulator(replace(SMALL, **changes), channel).draw_slots(count, Stream.of(split, seed))


def arguments(drops, index=...):
    slot = drops.observe()[index]
    return {
        "samples": slot.samples,
        "pilots": slot.frame.pilots,
        "data": slot.frame.data,
        "adc_levels": slot.adc_levels,
        "constellation": drops.scenario.constellation,
        "prefix": drops.scenario.prefix,
    }


def write_slots(folder, drops, truths=("sent_bits", "clean_signal"), name="slot"):
    folder.mkdir(exist_ok=True)
    known = {"sent_bits": drops.sent_bits, "clean_signal": drops.spectrum}
    for index in range(len(drops.weight)):
        own = {key: known[key][index, 0] for key in truths}
        np.savez(folder / f"{name}{index}.npz", **arguments(drops, (index, 0)), **own)
    return folder
