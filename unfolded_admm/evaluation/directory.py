"""An evaluation's output directory, which several shards may fill at once."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf

from unfolded_admm.estimators.runtime.edits import digest_of_estimators
from unfolded_admm.evaluation.study import Block, Measurements, Report
from unfolded_admm.evaluation.table import write_results
from unfolded_admm.plotting.style import save_figure
from unfolded_admm.storage.atomic import atomic_path
from unfolded_admm.version import __version__, check_format_version

FORMAT_VERSION = 1
# These say where and how the work is done, not what it is. Weights count by their digest.
_NOT_IDENTITY = ("output_dir", "overwrite", "shard", "shards", "threads", "checkpoint")
_RECORDS = ("results.csv", "config.yaml", "run.json")


def fingerprint(config: dict[str, Any], weights: dict[str, tuple[str, str]]) -> str:
    """Equal for two runs only if their blocks are interchangeable."""
    what = {key: value for key, value in config.items() if key not in _NOT_IDENTITY}
    digests = {name: digest for name, (_, digest) in weights.items()} | {
        "code": digest_of_estimators()
    }
    return hashlib.sha256(repr((__version__, what, digests)).encode()).hexdigest()[:12]


class RunDirectory:
    """Holds finished blocks under `blocks-<fingerprint>`, and the report once all are there."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path = path
        self.fingerprint = fingerprint
        self.results = path / "results.csv"
        self._blocks = path / f"blocks-{fingerprint}"

    def claim(self) -> None:
        """Take the directory for this run, unless it holds the work of another."""
        self.path.mkdir(parents=True, exist_ok=True)
        results = [
            file
            for file in self.path.iterdir()
            if file.name in _RECORDS or file.suffix in (".csv", ".png", ".pdf")
        ]
        if results and not self._blocks.is_dir():
            self._refuse()
        # Mark first and look second, so that of two rivals at least one sees the other.
        self._blocks.mkdir(exist_ok=True)
        if self._other_runs():
            self.release()
            self._refuse()

    def release(self) -> None:
        """Give the directory up again, if it holds no block of this run."""
        with suppress(OSError):
            self._blocks.rmdir()

    def clear(self, blocks: Iterable[Block]) -> None:
        """Take the directory by force: remove reports, other runs' blocks, and these `blocks`."""
        listed = self._record().get("files", [])
        self._blocks.mkdir(parents=True, exist_ok=True)
        for name in *_RECORDS, *listed:
            (self.path / Path(name).name).unlink(missing_ok=True)
        for other in self._other_runs():
            shutil.rmtree(other, ignore_errors=True)
        for block in blocks:
            self._file(block).unlink(missing_ok=True)

    def has(self, block: Block) -> bool:
        return self._file(block).exists()

    def store(self, block: Block, measurements: Measurements) -> None:
        arrays: dict[str, Any] = {f"_{name}": values for name, values in measurements.items()}
        with atomic_path(self._file(block)) as temporary:
            np.savez(temporary, format_version=FORMAT_VERSION, owner=self._owner(block), **arrays)

    def load(self, block: Block) -> Measurements:
        path = self._file(block)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            version, owner = int(arrays.pop("format_version")), str(arrays.pop("owner"))
        except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged. Delete it and run again.") from error
        check_format_version(path, version, FORMAT_VERSION)
        if owner != self._owner(block):
            raise ValueError(f"{path} belongs to another run or block. Delete it and run again.")
        return {name.removeprefix("_"): values for name, values in arrays.items()}

    def describe(
        self, config: dict[str, Any], weights: dict[str, tuple[str, str]], files: Iterable[str] = ()
    ) -> None:
        """Write the resolved config, and what else it takes to repeat the run."""
        record = {
            "format_version": FORMAT_VERSION,
            "package_version": __version__,
            "torch_version": str(torch.__version__),
            "numpy_version": np.__version__,
            "fingerprint": self.fingerprint,
            "weights": {n: {"source": s, "digest": d} for n, (s, d) in weights.items()},
            "files": list(files),
        }
        for name, text in {
            "config.yaml": OmegaConf.to_yaml(config),
            "run.json": json.dumps(record, indent=2) + "\n",
        }.items():
            with atomic_path(self.path / name) as temporary:
                temporary.write_text(text, encoding="utf-8")

    def write_extras(self, report: Report) -> list[str]:
        """Write a report's figures and further tables, and return the files' names."""
        names = []
        for name, figure in report.figures.items():
            names += [path.name for path in save_figure(figure, self.path / name)]
        for name, rows in report.tables.items():
            write_results(self.path / f"{name}.csv", rows)
            names.append(f"{name}.csv")
        return names

    def _record(self) -> dict[str, Any]:
        try:
            record = json.loads((self.path / "run.json").read_text(encoding="utf-8"))
            version = int(record["format_version"])
        except (OSError, KeyError, TypeError, ValueError):
            return {}
        check_format_version(self.path / "run.json", version, FORMAT_VERSION)
        return record

    def _refuse(self) -> None:
        self._record()  # a newer format is the better explanation
        raise ValueError(
            f"output_dir {self.path} holds results of another config, other weights or another "
            "version. Choose another output_dir, or pass overwrite=true to replace them."
        )

    def _other_runs(self) -> list[Path]:
        return [p for p in self.path.glob("blocks-" + "[0-9a-f]" * 12) if p != self._blocks]

    def _file(self, block: Block) -> Path:
        return self._blocks / f"{block.number:06}.npz"

    def _owner(self, block: Block) -> str:
        return f"{self.fingerprint}/{block.number}"
