"""Time and peak memory of `unfolded-admm estimate` on 5G slots: python benchmarks/captures.py."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Each run has a process of its own, so that its peak memory is its own. This one stays small.


def child(*arguments):
    command = [sys.executable, __file__, "--child", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def measure(arguments):
    import torch

    from unfolded_admm.commands import estimate, simulate

    torch.set_num_threads(1)
    marks, estimate_capture = [time.process_time()], estimate.estimate_capture

    def timed(*inputs):
        marks.append(time.process_time())
        results = estimate_capture(*inputs)
        marks.append(time.process_time())
        return results

    estimate.estimate_capture = timed
    {"estimate": estimate, "simulate": simulate}[arguments[0]].main(arguments[1:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(json.dumps([time.process_time() - marks[0], marks[-1] - marks[len(marks) // 2], peak]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--format", choices=["npz", "5", "7.3"], default="npz")
    parser.add_argument("--estimator", default="unfolded")
    parser.add_argument("--child", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        measure(arguments.child)
        return
    suffix = ".npz" if arguments.format == "npz" else ".mat"
    version = [] if arguments.format == "npz" else ["--mat-version", arguments.format]
    print("| slots | CPU, s | estimating, s | peak, MB | input and output, MB | the rest, MB |")
    print("| --- " * 6 + "|")
    for slots in arguments.slots:
        with tempfile.TemporaryDirectory() as folder:
            capture, output = Path(folder, "in" + suffix), Path(folder, "out" + suffix)
            child("simulate", "-o", capture, *version, "scenario=nr_100mhz", f"drops={slots}")
            seconds, estimating, peak = child(
                "estimate", capture, "-o", output, "--estimator", arguments.estimator
            )
            own = capture.stat().st_size + output.stat().st_size  # neither is compressed
        megabytes = " | ".join(f"{size / 1e6:.0f}" for size in (peak, own, peak - own))
        print(f"| {slots} | {seconds:.1f} | {estimating:.1f} | {megabytes} |", flush=True)


if __name__ == "__main__":
    main()
