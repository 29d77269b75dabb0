"""Four access points against one array: python -m benchmarks.cell_network [--slots 16] [KEY=VALUE]

Counts the bit errors of `experiment=cell_network`'s central unit, and on the same slots those of
receivers that have the samples of all antennas and need no fronthaul.
"""

import argparse
import warnings

import torch
from torch import Tensor

import unfolded_admm as ua
from benchmarks.llrs import best_factor
from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.estimators import ModelMismatchWarning
from unfolded_admm.evaluation.table import text_table
from unfolded_admm.simulation import Stream

LINEAR = "lmmse on all samples"


def one_array(slots: ua.Slot) -> ua.Slot:
    """The slots [L] of the access points as one slot with all their antennas."""
    frame = slots[0].frame
    return ua.Slot(
        torch.cat(list(slots.samples), -1),
        pilots=frame.pilots,
        data=frame.data,
        adc_levels=slots.adc_levels.flatten(0, 1),
        constellation=frame.constellation,
        prefix=frame.prefix,
    )


def llrs(slots: ua.Slot, name: str, bits: float) -> dict[str, Tensor]:
    """Of each receiver, for the slots [L] of one drop."""
    estimator, codec = ua.load(name, compiled=True), ua.codec("transform", bits, aim="detection")
    estimates, aps = estimator(slots), range(slots.batch_shape[0])
    packets = [codec.encode(estimates[ap], slots[ap]) for ap in aps]
    decoded = [codec.decode(packet, slots[0].frame) for packet in packets]
    lossless = [ua.fronthaul.report(estimates[ap], slots[ap]) for ap in aps]
    return {
        LINEAR: ua.load("lmmse", compiled=True)(one_array(slots)).llr,
        f"{name} on all samples": estimator(one_array(slots)).llr,
        f"{name}, {bits:g}-bit fronthaul": ua.detect(decoded, compiled=True),
        f"{name}, unlimited fronthaul": ua.detect(lossless, compiled=True),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", help="as for evaluate.py: scenario.interferers=0")
    parser.add_argument("--slots", type=int, default=16)
    parser.add_argument("--split", default="test", choices=("validation", "test"))
    parser.add_argument("--estimator", default="ep", help="of the access points")
    parser.add_argument("--bits", type=float, default=3, help="of the fronthaul")
    options = parser.parse_args()
    if options.slots < 1:
        parser.error(f"--slots is {options.slots}. Use 1 or more.")
    warnings.filterwarnings("ignore", category=ModelMismatchWarning)
    simulator = simulator_from(compose("evaluate", ["experiment=cell_network", *options.overrides]))

    sent, found = [], []
    for index in range(options.slots):
        drop = simulator.draw_slots(1, Stream.of(options.split, 0, index))
        with torch.no_grad():
            each = llrs(drop.observe()[0], options.estimator, options.bits)
        found.append({name: llr[drop.data] for name, llr in each.items()})
        sent.append(drop.bits[0, 0])

    bits = torch.stack(sent)
    by_receiver = {name: torch.stack([one[name] for one in found]) for name in found[0]}
    errors = {name: ((llr > 0) != bits).flatten(1).sum(1) for name, llr in by_receiver.items()}
    rows = [
        [
            name,
            int(count.sum()),
            f"{100 * count.sum() / bits.numel():.4f}",
            f"{count.sum() / errors[LINEAR].sum():.2f}",
            int((count > errors[LINEAR]).sum()),
            f"{best_factor(by_receiver[name], bits.int()):.2f}",
        ]
        for name, count in errors.items()
    ]
    print(f"{options.slots} {options.split} slots, {bits.numel()} bits")
    header = ["receiver", "errors", "BER, %", "over lmmse", "slots worse", "best LLR factor"]
    print(text_table(header, rows, labels=1))


if __name__ == "__main__":
    main()
