"""A recipe of several trainings in a row."""

import pytest
import torch

import unfolded_admm as ua
from unfolded_admm.training import run
from unfolded_admm.training.command import main

FEW = "steps: 2, validation_batches: 1"
SHORT = [
    "recipe=shipped",
    "model.layers=2",
    f"++stages.observations={{{FEW}, batch: 4}}",
    f"++stages.guard={{{FEW}, batch: 4}}",
    *(
        f"stages.{name}=null"
        for name in ("slots", "deep_slots", "interferers", "amplifiers", "llrs")
    ),
]


def weights(path):
    return torch.cat([weight.flatten() for weight in ua.load(path).parameters()])


def test_stages_equal_their_own_commands_and_resume(tmp_path, monkeypatch):
    few = ["steps=2", "validation_batches=1", "batch=4"]
    main(["recipe=observations", "model.layers=2", *few, f"output_dir={tmp_path}/a"])
    first = f"init={tmp_path}/a/checkpoints/last.ckpt"
    main(["recipe=guard", first, *few, f"output_dir={tmp_path}/b"])

    def stop_at_the_second(config, directory, **options):
        if directory.name == "guard":
            raise ValueError("The power fails.")
        return train(config, directory, **options)

    train, command = run.train, [*SHORT, f"output_dir={tmp_path}/staged"]
    with monkeypatch.context() as patch:
        patch.setattr(run, "train", stop_at_the_second)
        with pytest.raises(SystemExit):
            main(command)
    finished = tmp_path / "staged/observations/checkpoints/last.ckpt"
    written = finished.stat().st_mtime_ns
    assert not (tmp_path / "staged/model.pt").exists()

    main(command)
    assert finished.stat().st_mtime_ns == written
    final = weights(tmp_path / "staged/model.pt")
    assert final.equal(weights(tmp_path / "b/checkpoints/last.ckpt"))
    assert not final.equal(weights(finished))


@pytest.mark.parametrize(
    ("word", "message"), [("steps=10", "+stages.NAME.steps"), ("stages=3", "Give each stage")]
)
def test_keys_that_no_stage_would_read_are_refused(tmp_path, capsys, word, message):
    with pytest.raises(SystemExit):
        main(["recipe=shipped", word, f"output_dir={tmp_path}"])
    assert message in capsys.readouterr().err


def test_another_trainings_model_is_kept(tmp_path, capsys):
    (tmp_path / "model.pt").write_text("mine")
    with pytest.raises(SystemExit):
        main([*SHORT, f"output_dir={tmp_path}"])
    assert "holds another training" in capsys.readouterr().err
    assert (tmp_path / "model.pt").read_text() == "mine"


def test_a_finished_stage_without_steps_is_not_taken_for_another(tmp_path, capsys):
    ua.save(ua.UnfoldedADMM(layers=2), tmp_path / "start.pt")
    dropped = [f"stages.{n}=null" for n in ("observations", "guard", "slots", "deep_slots")]
    command = ["recipe=shipped", *dropped, f"output_dir={tmp_path}/out"]
    command += ["stages.interferers=null", "stages.amplifiers=null"]
    command += [f"++stages.llrs.init={tmp_path}/start.pt", "++stages.llrs.steps=6"]
    main(command)
    assert ua.load(tmp_path / "out/model.pt").layers == 2
    main(command)
    assert "already finished" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main([*command[:-1], "++stages.llrs.steps=7"])
    assert "other keys" in capsys.readouterr().err
