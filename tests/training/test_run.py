import random
import shutil
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_admm as ua
from unfolded_admm.training.data import UplinkData
from unfolded_admm.training.trainer import trainer_for


def checkpoint(directory):
    return torch.load(directory / "checkpoints/last.ckpt", weights_only=True)


def curves(directory):
    events = EventAccumulator(str(directory / "tensorboard")).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def same(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


class Interrupt(Callback):
    def __init__(self, step):
        self.step = step

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if trainer.global_step == self.step:
            raise RuntimeError("interrupted")


def test_training_lowers_the_validation_loss(run, tmp_path):
    run(
        tmp_path,
        "steps=30",
        "validate_every=30",
        "batch=8",
        "validation_batches=6",
        "lr=0.02",
        "scenario.snr_shift_db=20",
    )
    loss = curves(tmp_path)["validation/loss"]
    # The validation draws are fixed, so only the weights can move it. Noise would not go this far.
    assert loss[30] < loss[0] - 0.1


def test_tensorboard_has_a_few_curves_and_the_figures(finished):
    logged = curves(finished)
    assert list(logged["train/loss"]) == [1, 2, 3, 4, 5, 6, 7]
    assert list(logged["validation/nmse_db"]) == [0, 3, 6, 7]
    assert len(set(logged["validation/classical_nmse_db"].values())) == 1
    assert len(logged) < 12
    images = EventAccumulator(str(finished / "tensorboard")).Reload().Tags()["images"]
    assert set(images) == {path.stem for path in finished.glob("*.png")}
    assert set(images) == {"gain_by_depth", "learned_values"}


def test_the_model_file_is_the_best_and_not_the_last(run, tmp_path):
    class Spoil(Callback):
        def on_validation_start(self, trainer, module):
            if trainer.global_step == 7:
                for weight in module.estimator.parameters():
                    weight.data += 3

    best = ua.load(run(tmp_path, callbacks=[Spoil()]))
    loss = curves(tmp_path)["validation/loss"]
    assert checkpoint(tmp_path)["unfolded_admm"]["best"]["step"] == min(loss, key=loss.get) < 7
    assert not same(best.state_dict(), ua.load(tmp_path / "checkpoints/last.ckpt").state_dict())


# The last checkpoint is from the first step, a plain one, a validation, and the last but one.
@pytest.mark.parametrize("steps", [[1], [2], [3], [5], [6], [2, 3, 4, 6]])
def test_a_resumed_run_ends_exactly_as_an_unbroken_one(run, finished, tmp_path, steps):
    for step in steps:
        with pytest.raises(RuntimeError, match="interrupted"):
            run(tmp_path, callbacks=[Interrupt(step)])
    run(tmp_path)
    resumed, unbroken = checkpoint(tmp_path), checkpoint(finished)
    assert same(resumed["state_dict"], unbroken["state_dict"])
    for name in "model.pt", "checkpoints/last.ckpt":
        a, b = ua.load(tmp_path / name), ua.load(finished / name)
        assert same(a.state_dict(), b.state_dict())
        assert a.trained_on == b.trained_on
    assert curves(tmp_path)["validation/loss"] == curves(finished)["validation/loss"]


def test_each_start_writes_its_events_under_a_later_name(run, tmp_path):
    for step in 2, 3:
        with pytest.raises(RuntimeError, match="interrupted"):
            run(tmp_path, callbacks=[Interrupt(step)])
    seconds = [path.name.split(".")[3] for path in tmp_path.glob("tensorboard/events*")]
    assert len(seconds) == len(set(seconds)) == 2


@pytest.mark.parametrize("limit", ["max_steps=4", "max_time={seconds:1}"])
def test_a_trainers_limit_says_so_and_the_run_goes_on(run, finished, tmp_path, capsys, limit):
    class Slow(Callback):
        def on_train_batch_start(self, trainer, *_):
            time.sleep(1.0 * (trainer.global_step == 1))

    run(tmp_path, f"+trainer.{limit}", callbacks=[Slow()])
    assert f"of 7, by trainer.{limit.partition('=')[0]}" in capsys.readouterr().out
    assert 0 < checkpoint(tmp_path)["global_step"] < 7
    run(tmp_path, "+trainer.max_time={seconds:100}")
    assert same(checkpoint(tmp_path)["state_dict"], checkpoint(finished)["state_dict"])


def test_the_trainers_gradient_clip_takes_the_place_of_ours(run, tmp_path):
    norms = []

    class Watch(Callback):
        def on_before_zero_grad(self, trainer, module, optimizer):
            grads = [w.grad for w in module.parameters() if w.grad is not None]
            norms.append(torch.nn.utils.get_total_norm(grads).item())

    run(tmp_path, "steps=3", "+trainer.gradient_clip_val=1e-4", callbacks=[Watch()])
    assert norms[1:] == pytest.approx([1e-4] * 2, rel=0.01)


def enter_slurm(monkeypatch, **more):
    first = {"JOB_ID": 7, "JOB_NAME": "job", "PROCID": 0, "NODEID": 0, "LOCALID": 0}
    for name, value in (first | more).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


@pytest.mark.parametrize("tasks", ["1", "4"])
def test_in_a_slurm_job_a_stray_checkpoint_is_not_resumed(
    run, finished, tmp_path, monkeypatch, tasks
):
    enter_slurm(monkeypatch, NTASKS=tasks)
    monkeypatch.chdir(tmp_path)
    shutil.copy(finished / "checkpoints/last.ckpt", "hpc_ckpt_1.ckpt")
    run(tmp_path / "run", "steps=2", "seed=1")
    assert list(curves(tmp_path / "run")["train/loss"]) == [1, 2]


@pytest.mark.parametrize(
    ("tasks", "by_srun", "slurms"),
    [(1, False, False), (1, True, False), (2, False, False), (2, True, True)],
)
def test_ddp_takes_sruns_tasks_or_else_starts_its_own(
    tmp_path, monkeypatch, tasks, by_srun, slurms
):
    enter_slurm(
        monkeypatch, NTASKS=tasks, NTASKS_PER_NODE=tasks, **{"STEP_ID": 0} if by_srun else {}
    )
    options, settings = (
        {"accelerator": "cpu", "devices": 2, "strategy": "ddp"},
        SimpleNamespace(validate_every=1),
    )
    trainer = trainer_for(options, settings, [], tmp_path)
    assert trainer.world_size == 2
    assert trainer.strategy.cluster_environment.creates_processes_externally == slurms
    if slurms:
        with pytest.raises(ValueError, match="srun started 2 tasks, but trainer asks for 1"):
            trainer_for({"accelerator": "cpu", "devices": 1}, settings, [], tmp_path)


def test_a_finished_run_is_left_as_it_is(run, finished, capsys):
    before = {path: path.stat().st_mtime_ns for path in finished.rglob("*")}
    run(finished)
    assert "already finished" in capsys.readouterr().out
    assert before == {path: path.stat().st_mtime_ns for path in finished.rglob("*")}


def test_other_results_are_not_overwritten(run, finished, tmp_path):
    with pytest.raises(ValueError, match=r"scenario\.users=2, not 3"):
        run(finished, "scenario.users=3")
    shutil.copy(finished / "model.pt", tmp_path)
    with pytest.raises(ValueError, match="no checkpoint to resume from"):
        run(tmp_path)


@pytest.mark.parametrize("source", ["model.pt", "checkpoints/last.ckpt"])
def test_fine_tuning_starts_from_the_file_and_adds_to_its_coverage(run, finished, tmp_path, source):
    start = finished / source
    changes = ["scenario.constellation=8psk", "scenario.adc_bits=8", "lr=1e-9", "steps=1"]
    run(tmp_path, f"init={start}", *changes)
    before, after = ua.load(start), ua.load(tmp_path / "checkpoints/last.ckpt")
    torch.testing.assert_close(after.state_dict(), before.state_dict())
    seen = (before.trained_on or {"constellations": []})["constellations"]
    assert set(after.trained_on["constellations"]) == {"8psk", *seen}
    assert after.trained_on["adc_levels"][1] == 256


def test_a_step_with_a_non_finite_gradient_changes_no_weight(run, tmp_path, capsys):
    class Poison(Callback):
        def __init__(self):
            self.weights = []

        def on_after_backward(self, trainer, module):
            self.weights.append({k: w.clone() for k, w in module.estimator.state_dict().items()})
            if trainer.global_step == 2:
                gradients = (w.grad for w in module.estimator.parameters() if w.grad is not None)
                next(gradients).fill_(torch.nan)

    poison = Poison()
    run(tmp_path, callbacks=[poison])
    assert same(poison.weights[2], poison.weights[3])
    assert not same(poison.weights[3], poison.weights[4])
    assert "skipped" in capsys.readouterr().out


@pytest.mark.parametrize("model", ["classical", "benchmark", "lmmse", "ep"])
def test_a_model_with_nothing_to_learn_is_validated(run, tmp_path, capsys, model):
    assert run(tmp_path, f"model={model}") is None
    assert "nothing to learn" in capsys.readouterr().out
    logged = curves(tmp_path)
    is_classical = logged["validation/nmse_db"] == logged["validation/classical_nmse_db"]
    assert is_classical == (model == "classical")
    assert (abs(logged["validation/loss"][0]) < 1e-4) == (model == "lmmse")


def test_the_kernels_validate_alike_and_leave_the_steps_alone(run, finished, tmp_path):
    run(tmp_path, "compiled=false")
    assert same(checkpoint(tmp_path)["state_dict"], checkpoint(finished)["state_dict"])
    plain, fast = (curves(directory)["validation/nmse_db"] for directory in (tmp_path, finished))
    assert plain != fast
    assert plain == pytest.approx(fast, abs=0.2)


def test_training_leaves_the_global_random_state_alone(run, tmp_path):
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2], random.getstate()

    before = state()
    run(tmp_path, "steps=2")
    assert state() == before


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("steps=0", "steps is 0"),
        ("lr=fast", "lr is 'fast'"),
        ("warmup=1", "warmup is 1"),
        ("compiled=maybe", "compiled is 'maybe'"),
        ("init=nowhere.pt", "nowhere.pt"),
        ("init=classical", "no weights"),
        ("scenario.adc_bits=[1,9]", "adc_bits is 9"),
        ("channel.taps=17", "17 taps"),
        ("+trainer.colour=red", "colour"),
        ("+trainer.accumulate_grad_batches=2", "accumulate_grad_batches is not supported"),
    ],
)
def test_a_bad_config_is_refused_before_any_step(run, tmp_path, monkeypatch, override, message):
    monkeypatch.delattr(UplinkData, "step")
    with pytest.raises(ValueError, match=message):
        run(tmp_path, override)
    assert not list(tmp_path.iterdir())
