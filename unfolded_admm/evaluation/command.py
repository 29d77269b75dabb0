"""`python evaluate.py`: measure a study block by block, then merge the blocks into a report."""

import re
import shlex
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from tqdm import tqdm

from unfolded_admm import configuration
from unfolded_admm.captures.collection import Collection
from unfolded_admm.command_line import path_override
from unfolded_admm.evaluation.directory import RunDirectory, fingerprint
from unfolded_admm.evaluation.files import TRUTHS, FileScores
from unfolded_admm.evaluation.study import Block, Measurements, Setting, Study
from unfolded_admm.evaluation.table import write_results
from unfolded_admm.evaluation.workers import measured, only_our_code
from unfolded_admm.phy.checks import check_count, check_flag
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream

_BLOCK_SAMPLES = 100 * 256 * 4  # 100 drops of the paper's scenario
_FEW_DROPS = 40  # below them, one strong drop can rule both a figure and its interval


def main(argv: list[str] | None = None) -> None:
    configuration.run(evaluate, "evaluate", argv)


@own_precision()
def evaluate(config: DictConfig) -> None:
    """Measure this shard's missing blocks. The shard that completes the set writes the report."""
    _check(config)
    setting = Setting(
        configuration.simulator_from(config),
        None if config.checkpoint is None else str(config.checkpoint),
        config.compiled,
        configuration.instantiate(config.fronthaul) if "fronthaul" in config else None,
        config.get("tolerance", 0.0),
    )
    resolved = configuration.plain(config)
    study: Study
    if resolved.get("data"):
        _check_no_simulator(resolved)
        collection = Collection(**resolved["data"], truths=TRUTHS)
        study = on_files = FileScores(setting, collection, config.split)
        blocks, resolved["data"]["digest"] = on_files.blocks, collection.digest()
        drops = sum(block.drops for block in blocks)
        unit = "slot or symbol" if drops == 1 else "slots or symbols"
        source = f"{drops} {unit} of {len(blocks)} file{'s' * (len(blocks) > 1)}"
        for caution in on_files.cautions():
            print(f"warning: {caution}")
    else:
        study = configuration.instantiate(config.study, setting=setting)
        blocks = _blocks(config, setting.simulator.scenario)
        drops, unit = config.drops, "drops"
        source = f"{drops} {config.split} drops, seed {config.seed}"
    if setting.checkpoint is not None and not setting.used_checkpoint:
        raise ValueError("checkpoint replaces the estimator unfolded, which this study lacks.")
    mine = blocks if config.shard is None else blocks[config.shard :: config.shards]

    identity = fingerprint(resolved, setting.weights)
    default_path = f"outputs/evaluate/{time.strftime('%Y-%m-%d_%H-%M-%S')}_{identity[:4]}"
    path = Path(default_path if config.output_dir is None else str(config.output_dir))
    directory = RunDirectory(path.expanduser(), identity)
    if config.overwrite:
        directory.clear(mine)
    directory.claim()

    for name, (origin, digest) in setting.weights.items():
        print(f"Weights of {name}: {origin} ({digest})")
    print(f"{source}, in {directory.path}")
    missing = [block for block in mine if not directory.has(block)]
    if len(missing) < len(mine):
        print(f"Resuming: {len(mine) - len(missing)} of {len(mine)} blocks are finished.")
    threads = config.threads or (torch.get_num_threads() if config.shard is None else 1)
    _store(measured(study, missing, threads, only_our_code(resolved)), missing, directory)

    if waiting := sum(not directory.has(block) for block in blocks):
        print(f"Shard {config.shard} is finished. {waiting} blocks of other shards are to come.")
        return
    report = study.report(directory.load(block) for block in blocks)
    print(f"\n{report.summary}\n")
    if drops < _FEW_DROPS:
        print(
            f"With {drops} {unit}, a value may lie far outside its interval. Compare "
            f"estimators only within this run, or use {_FEW_DROPS} or more.\n"
        )
    if directory.results.exists():
        print(f"{directory.results} is already there, and was left as it is.")
        return
    files = directory.write_extras(report)
    directory.describe(resolved, setting.weights, files)
    write_results(directory.results, report.rows)  # last, because it marks the run as finished
    for name in "results.csv", *files:
        if not name.endswith(".pdf"):
            print("Wrote", directory.path / name, *["(and .pdf)"] * name.endswith(".png"))
    if report.refusals:
        raise ValueError(" ".join(report.refusals))


def _check(config: DictConfig) -> None:
    for name in "drops", "shards":
        check_count(name, config[name])
    for name in "block_drops", "threads":
        if config[name] is not None:
            check_count(name, config[name])
    for name in "compiled", "overwrite":
        check_flag(name, config[name])
    Stream.of(config.split, config.seed)
    if config.shard is not None:
        check_count(f"With shards={config.shards}, shard", config.shard, 0, config.shards - 1)
        if config.output_dir is None:
            raise ValueError("Shards meet in one directory. Name it with output_dir=DIR.")
    elif config.shards > 1:
        raise ValueError(
            f"shards is {config.shards} but no shard is chosen. "
            f"Add --multirun 'shard=range({config.shards})'."
        )
    if "study" not in config:
        raise ValueError("This experiment has no study. If it trains a model, give it to train.py.")
    configuration.check_all_are_read(config, "evaluate", "study")


def _check_no_simulator(values: dict[str, Any]) -> None:
    usual = configuration.defaults("evaluate")
    for key in "scenario", "channel", "fronthaul", "importance", "seed", "block_drops":
        if values.get(key) != usual[key]:
            raise ValueError(f"data=files does not use {key}. Leave it out, and any experiment.")
    if HydraConfig.initialized():
        keys = (re.split(r"[.=]", text.lstrip("+"))[0] for text in HydraConfig.get().overrides.task)
        if unused := next((key for key in keys if key in ("experiment", "study", "drops")), None):
            raise ValueError(f"data=files scores all its files, and does not use {unused}.")


def _blocks(config: DictConfig, scenario: Scenario) -> list[Block]:
    samples = scenario.aps * scenario.symbols * scenario.dft_size * scenario.antennas
    size = config.block_drops or max(1, min(200, _BLOCK_SAMPLES // samples))
    return [
        Block(config.split, config.seed, number, min(size, config.drops - start))
        for number, start in enumerate(range(0, config.drops, size))
    ]


def _store(
    results: Iterable[tuple[Block, Measurements]], blocks: list[Block], directory: RunDirectory
) -> None:
    drops = sum(block.drops for block in blocks)
    try:
        with tqdm(total=drops, unit="drop", disable=None, leave=False) as bar:
            for block, measurements in results:
                directory.store(block, measurements)
                bar.update(block.drops)
    except KeyboardInterrupt:
        where = shlex.quote(path_override("output_dir", directory.path))
        print(f"Interrupted. To resume, repeat the command with {where}", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception:
        directory.release()
        raise
