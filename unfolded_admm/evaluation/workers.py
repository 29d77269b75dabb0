"""A study's blocks on several cores."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import torch

from unfolded_admm.estimators import ModelMismatchWarning, RadioWarning
from unfolded_admm.estimators.runtime.threads import torch_threads
from unfolded_admm.evaluation.study import Block, Measurements, Study

_inherited: list[Study] = []  # in a worker


def only_our_code(config: Any) -> bool:
    """Whether no `_target_` or import in it is a user's."""
    if isinstance(config, dict):
        ours = str(config.get("_target_", "unfolded_admm.")).startswith("unfolded_admm.")
        return ours and not config.get("imports") and only_our_code(list(config.values()))
    return not isinstance(config, list) or all(map(only_our_code, config))


def measured(
    study: Study, blocks: list[Block], threads: int, may_fork: bool
) -> Iterator[tuple[Block, Measurements]]:
    """Each block as it finishes: in a process for each thread, or else on PyTorch's threads."""
    workers = min(threads, len(blocks)) if may_fork and sys.platform == "linux" else 1
    if workers <= 1 or multiprocessing.current_process().daemon:
        yield from ((block, _measure(study, block, threads)) for block in blocks)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _begin, (study,))
    try:
        jobs = {pool.submit(_in_worker, block): block for block in blocks}
        yield from ((jobs.pop(job), job.result()) for job in as_completed(jobs))
    except BrokenProcessPool:
        raise ValueError(
            f"One of the {workers} processes was killed, most likely for lack of memory. Repeat "
            "the command with the same output_dir, and fewer threads."
        ) from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _measure(study: Study, block: Block, threads: int) -> Measurements:
    # The table shows what a mismatch costs, and some experiments make one on purpose.
    quiet = warnings.catch_warnings(action="ignore", category=ModelMismatchWarning)
    with torch_threads(threads), torch.no_grad(), quiet:
        warnings.simplefilter("ignore", RadioWarning)
        return study.measure(block)


def _begin(study: Study) -> None:
    """A worker ends without a word on Ctrl-C, and when its parent is killed."""

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    torch.set_num_threads(1)
    _inherited.append(study)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()


def _in_worker(block: Block) -> Measurements:
    return _measure(_inherited[-1], block, 1)
