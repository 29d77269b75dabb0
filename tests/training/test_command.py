import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import unfolded_admm as ua
from unfolded_admm import cli
from unfolded_admm.configuration import compose

SCRIPT = Path(__file__).parents[2] / "train.py"


def last(directory):
    return torch.load(directory / "checkpoints/last.ckpt", weights_only=True)


def start(*arguments, cwd):
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    return subprocess.Popen(
        [sys.executable, SCRIPT, "model.layers=3", *arguments],
        cwd=cwd,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        # A test runner in the background would pass on that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def stop_after_progress(process, directory, step, how):
    while process.poll() is None:
        if (directory / "checkpoints/last.ckpt").exists() and last(directory)["global_step"] > step:
            process.send_signal(how)
            break
        time.sleep(0.01)
    return process.communicate()[0]


def test_a_run_survives_ctrl_c_and_a_kill(run, tiny, tmp_path):
    longer, directory = ["steps=50", "validate_every=20", "batch=1"], tmp_path / "broken"
    process = start(*tiny, *longer, "output_dir=broken", cwd=tmp_path)
    output = stop_after_progress(process, directory, 0, signal.SIGINT)
    assert process.returncode == 130, output
    printed = shlex.split(output.split("To resume, run\n")[1].splitlines()[0])
    process = start(*printed[2:], cwd=tmp_path)
    output = stop_after_progress(process, directory, last(directory)["global_step"], signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL, output
    assert last(directory)["global_step"] < 50
    run(directory, *longer)
    run(tmp_path / "whole", *longer)
    torch.testing.assert_close(
        last(directory)["state_dict"], last(tmp_path / "whole")["state_dict"]
    )


def test_two_ddp_processes_train_on_different_drops(run, tiny, tmp_path):
    # The number of users tells the ranks' draws apart.
    options = ["steps=1", "batch=1", "scenario.users=[" + ",".join(map(str, range(1, 33))) + "]"]
    process = start(*tiny, *options, "trainer=ddp", cwd=tmp_path)
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert output.count("To evaluate it") == 1
    (directory,) = (tmp_path / "outputs/train").iterdir()
    run(tmp_path / "single", *options)
    fewest, most = ua.load(directory / "checkpoints/last.ckpt").trained_on["users"]
    assert fewest < most
    assert ua.load(tmp_path / "single/checkpoints/last.ckpt").trained_on["users"][0] in (
        fewest,
        most,
    )


@pytest.mark.parametrize("name", ["plain", "a b;$(c) 'd' \"é\" =,[x]"])
def test_the_printed_evaluation_command_names_the_model_and_its_setting(
    tiny, tmp_path, capsys, name
):
    directory = tmp_path / name
    quoted = str(directory).replace('"', '\\"')
    options = ["model.layers=2", "steps=1", "channel=rayleigh", "scenario.adc_bits=[1,2]"]
    cli.main(["train", *tiny, *options, f'output_dir="{quoted}"'])
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert command[:2] == ["unfolded-admm", "evaluate"]
    config = compose("evaluate", command[2:])
    assert config.checkpoint == str(directory / "model.pt")
    assert config.channel._target_.endswith("Rayleigh")
    assert (config.scenario.users, config.scenario.adc_bits) == (2, 3)
    assert ua.load(directory / "model.pt").architecture["layers"] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scenario.constellation=qspk"], "'qspk' is unknown"),
        (["init=unfolded", "model.layers=5"], "model.layers=5 cannot apply"),
        (["model._target_=no.such.Model"], "no.such.Model"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_two(tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["train", f"output_dir={tmp_path}", *arguments])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_directory_with_any_name_takes_a_training_and_its_evaluation(tiny, tmp_path, capsys):
    directory = tmp_path / "lr=0.1, [b] (2)"
    cli.main(["train", *tiny, "model.layers=2", "steps=2", f"output_dir={directory}"])
    assert list((directory / "tensorboard").iterdir())
    checkpoint = f"checkpoint={directory}/checkpoints/last.ckpt"
    small = ["experiment=depth", "drops=2", "study.adc_bits=[1]"]
    cli.main(["evaluate", *small, checkpoint, f"output_dir={directory}/a,b"])
    assert (directory / "a,b/results.csv").exists()
    with pytest.raises(SystemExit):
        cli.main(["train", "experiment=paper", f"output_dir={tmp_path}"])
    assert "is an evaluation" in capsys.readouterr().err
