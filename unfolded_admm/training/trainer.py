"""Lightning's trainer, with the options and the cluster that a user has."""

import inspect
import os
import re
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfolded_admm.phy.checks import check_keys
from unfolded_admm.training.checkpoints import AtomicCheckpointIO
from unfolded_admm.training.settings import Settings


def trainer_for(
    options: dict[str, Any], settings: Settings, callbacks: list[Callback], directory: Path
) -> Trainer:
    if options.get("accumulate_grad_batches", 1) != 1:
        raise ValueError(
            "trainer.accumulate_grad_batches is not supported, since each step draws its own "
            "drops. Raise batch instead."
        )

    check_keys(options, list(inspect.signature(Trainer).parameters), "trainer.")
    # Under Slurm, Lightning resumes from any hpc_ckpt_*.ckpt in this directory.
    given: dict[str, Any] = options | {"default_root_dir": directory / "checkpoints"}
    limit = options.get("max_time")
    if not (isinstance(limit, dict | None) or re.fullmatch(r"\d+:\d+:\d+:\d+", str(limit))):
        raise ValueError(
            f"trainer.max_time is {limit!r}. Give days, hours, minutes and seconds in quotes, "
            "as in '00:02:30:00', or units, as in {minutes:150}."
        )

    def build(*plugins: Any) -> Trainer:
        return Trainer(
            **given,
            max_epochs=1,
            val_check_interval=settings.validate_every,
            num_sanity_val_steps=-1,  # a whole validation, so that fine-tuning never ends worse
            inference_mode=False,
            use_distributed_sampler=False,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=callbacks,
            plugins=[AtomicCheckpointIO(), *plugins],
        )

    try:
        if not SLURMEnvironment.detect() or TorchElasticEnvironment.detect():
            return build()
        trainer = build(LightningEnvironment())
        return build() if _slurm_starts(trainer.num_devices * trainer.num_nodes) else trainer
    except (MisconfigurationException, TypeError, RuntimeError) as error:
        raise ValueError(f"trainer {options} cannot be used here: {error}") from None


def _slurm_starts(processes: int) -> bool:
    """Whether all the processes are Slurm's tasks. Otherwise Lightning starts them itself."""
    allocated = int(os.environ["SLURM_NTASKS"])
    started = allocated if "SLURM_STEP_ID" in os.environ else 1  # only srun sets the step
    if started not in (1, processes):
        raise ValueError(
            f"srun started {started} tasks, but trainer asks for {processes} processes. Make "
            "--ntasks-per-node equal to trainer.devices, with trainer=ddp, or leave out srun."
        )
    return allocated == started == processes
