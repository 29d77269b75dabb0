"""What commit 81cc362 offered and stored. It wrote `fixtures/`, which must never be written again.

Its packets and frame descriptions lie with the tests of the fronthaul and of the captures.
"""

import ast
import lzma
import pkgutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.release.stored import arguments, assert_close, field, stored
from tests.release.test_names import assert_accepts, signature_of
from tests.release.version3 import programs
from unfolded_admm import cli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FIXTURES = Path(__file__).parent / "fixtures"
INPUTS, OUTPUTS = FIXTURES / "inputs.npz", FIXTURES / "outputs.npz"
NAMES = (FIXTURES / "names.txt").read_text().splitlines()[2:]
with np.load(OUTPUTS) as archive:
    CASES = [key for key in archive if not key.endswith("layer_values")]


def assert_gives_what_it_gave(model, key):
    case = key.partition("/")[2]
    if case == "decoded":
        estimate = model(ua.Slot(**arguments(INPUTS, "cell")), programs.decoder, every=3)
    else:
        estimate = model(ua.Slot(**arguments(INPUTS, case)))
    for name, expected in stored(OUTPUTS, key).items():
        assert_close(field(estimate, name), expected, 1e-3, name)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("key", CASES)
def test_a_stored_model_gives_what_it_gave(key, compiled, as_released):
    model = ua.load(FIXTURES / f"{key.partition('/')[0]}.pt", compiled=compiled)
    assert_gives_what_it_gave(model, key)


@pytest.mark.parametrize("key", ["unfolded/cell", "joint/1_bit", "ridge/1_bit", "denoiser/cell"])
def test_a_stored_model_keeps_its_weights_and_values_when_it_is_saved_again(key, tmp_path):
    name = key.partition("/")[0]
    ua.save(ua.load(FIXTURES / f"{name}.pt"), tmp_path / "again.pt")
    model, weights = ua.load(tmp_path / "again.pt"), torch.load(FIXTURES / f"{name}.pt")["weights"]
    assert list(model.state_dict()) == list(weights)
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)
    for value, expected in stored(OUTPUTS, f"{name}/layer_values").items():
        np.testing.assert_allclose(model.layer_values()[value], expected, rtol=1e-5, err_msg=value)
    assert_gives_what_it_gave(model, key)


def test_a_new_model_takes_stored_weights():
    model = ua.UnfoldedADMM(8)
    model.load_state_dict(torch.load(FIXTURES / "unfolded.pt")["weights"])
    assert_gives_what_it_gave(model.eval().requires_grad_(False), "unfolded/cell")


def test_a_new_model_has_the_layer_values_that_it_had():
    assert list(ua.UnfoldedADMM(3).layer_values()) == list(stored(OUTPUTS, "new/layer_values"))


@pytest.mark.parametrize(
    "build",
    [
        programs.Denoising,
        lambda: ua.UnfoldedADMM(3, channel="released ridge"),
        lambda: ua.UnfoldedADMM(3, channel="joint"),
    ],
)
def test_a_program_builds_its_model_anew_and_trains_it(build):
    model = build()
    model(ua.Slot(**arguments(INPUTS, "cell"))).signal.abs().square().mean().backward()
    assert model.for_links.logarithms["channel_step"].grad.any()
    assert all(w.grad.isfinite().all() for w in model.parameters() if w.grad is not None)


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line.partition("(")[0])
def test_a_name_imports_and_takes_the_parameters_it_took(line):
    path, bracket, parameters = line.partition("(")
    if "nr." in path or "sionna" in path or "neural_rx" in path:
        pytest.importorskip("sionna")
    target = pkgutil.resolve_name(f"unfolded_admm.{path}")
    if bracket:
        assert_accepts(signature_of(target), ast.parse(f"def f({parameters}: ...").body[0].args)


@pytest.mark.parametrize("name", ["unrolled", "chunks", "slots", "problem", "stopping", "ops"])
def test_a_module_that_the_manual_named_imports_in_either_way(name):
    assert import_module(f"unfolded_admm.estimators.{name}") is getattr(ua.estimators, name)


def test_a_run_with_the_former_defaults_resumes_more_than_once(tmp_path):
    last = tmp_path / "checkpoints" / "last.ckpt"
    last.parent.mkdir()
    last.write_bytes(lzma.decompress((FIXTURES / "stopped.ckpt.xz").read_bytes()))
    for step in 4, 5:
        limit = f"+trainer.max_steps={step}"
        cli.main(["train", *programs.TRAINING, limit, f"output_dir={tmp_path}"])
    checkpoint = torch.load(last)
    assert checkpoint["global_step"] == 5
    assert checkpoint["unfolded_admm"]["recipe"]["lr"] == 0.008


def test_the_same_command_ends_the_run_where_the_release_did(tmp_path, capsys, as_released):
    last = tmp_path / "checkpoints" / "last.ckpt"
    last.parent.mkdir()
    last.write_bytes(lzma.decompress((FIXTURES / "stopped.ckpt.xz").read_bytes()))
    stopped = ua.load(last).state_dict()

    cli.main(["train", *programs.TRAINING, f"output_dir={tmp_path}"])

    assert "after step 3 of 6" in capsys.readouterr().out
    ended, expected = (ua.load(path).state_dict() for path in (last, FIXTURES / "ended.pt"))
    assert ended.keys() == expected.keys()
    for name, weight in expected.items():
        # Three steps move a weight little, so the error is judged against that move.
        move = (weight - stopped[name]).norm()
        assert (ended[name] - weight).norm() <= 0.02 * move + 5e-5, name
