"""The pages' code runs as it is written, in an empty directory."""

import importlib
import operator
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import unfolded_admm as ua
from unfolded_admm import cli
from unfolded_admm.estimators import RadioWarning
from unfolded_admm.evaluation.table import read_results

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore:.*outside what the model was trained for")


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Saves the blocks that start with a file's name, runs the others, and gives the variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for name in [name for name in sys.modules if name.startswith("my_")]:
        monkeypatch.delitem(sys.modules, name)  # another test's file of that name

    def follow(page):
        scope, text = {}, (ROOT / page).read_text(encoding="utf-8")
        for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
            if name := re.match(r"# (\w+\.\w+)\n", code):
                Path(name[1]).write_text(code, encoding="utf-8")
            elif language == "python":
                exec(code, scope)
            elif page != "README.md":  # whose commands run these very tests
                for line in code.replace("\\\n", "").splitlines():
                    program, *words = shlex.split(line, comments=True)
                    if [program, *words] == ["export", "PYTHONPATH=."]:
                        sys.path.insert(0, os.getcwd())
                    else:
                        assert program == "unfolded-admm"
                        cli.main(words)
        return scope

    with torch.random.fork_rng():  # Sionna seeds torch's global generator
        yield follow
    plt.close("all")


def curves(picture):
    assert Path(picture).read_bytes().startswith(b"\x89PNG")
    return {line.get_label(): list(line.get_ydata()) for line in plt.gca().lines}


def test_the_readme_gets_from_samples_to_bits(follow, capsys):
    Path("examples").mkdir()
    shutil.copy(ROOT / "examples" / "slot.npz", "examples")
    follow("README.md")
    assert float(capsys.readouterr().out.split()[0]) < 0.01


def test_reproduce_the_paper(follow, capsys):
    follow("docs/tutorials/paper.md")
    assert "With 20 drops, a value may lie far outside" in capsys.readouterr().out
    at_one_bit = [nmse[0] for nmse in curves("nmse.png").values()]
    assert at_one_bit == pytest.approx([-6, -10, -20.5, -22.5], abs=2)
    assert Path("paper/nmse_qpsk.png").exists()


def test_receive_your_own_recording(follow, capsys):
    follow("docs/tutorials/recording.md")
    assert float(capsys.readouterr().out.splitlines()[-1].split()[0]) < 0.01
    assert Path("burst.png").exists()


def test_receive_a_5g_recording(follow, capsys):
    pytest.importorskip("sionna")
    scope = follow("docs/tutorials/5g.md")
    assert scope["result"]["slot_numbers"].tolist() == [7, 8, 9]
    assert capsys.readouterr().out.splitlines()[-1].startswith("0 of ")


@pytest.mark.filterwarnings("error:The model does not explain")
def test_use_it_in_a_sionna_link(follow):
    pytest.importorskip("sionna")
    follow("docs/tutorials/sionna.md")
    errors = curves("blocks.png")
    assert sum(errors["unfolded"]) < sum(errors["lmmse"])


def test_swap_each_part_and_train_it(follow, capsys):
    follow("docs/tutorials/block.md")
    printed = capsys.readouterr().out
    assert "model.pt 'imports=[my_model]'" in printed
    assert float(re.search(r"(\S+) of the bits are wrong", printed)[1]) < 0.01
    assert "student" in {row["estimator"] for row in read_results(Path("compared/results.csv"))}
    (degrees,) = curves("degrees.png").values()
    assert len(set(degrees)) > 3
    assert ua.load("shipped_with_student.pt").prior.log_degrees.exp() == pytest.approx([10] * 20)
    last = ua.load("ridge/checkpoints/last.ckpt")
    assert last.channel_estimator.log_ridge[:2].all()
    assert last.link.log_doubt[:2].all()
    assert last.likelihood.log_factor
    shrink = ua.load("shrinking/checkpoints/last.ckpt").layer_values()["shrink"]
    assert (shrink[1:] - 0.9).abs().min() > 1e-3


def test_train_on_your_own_slots(follow, capsys):
    follow("docs/tutorials/own_data.md")
    printed = re.findall(r"(?m)^cross-entropy (\S+)", capsys.readouterr().out)
    start, by_command, by_loop = map(float, printed)
    assert max(by_command, by_loop) < 0.9 * start
    rows = {row["estimator"]: row for row in read_results(Path("scores/results.csv"))}
    assert rows["checkpoint"]["bits_loss"] == pytest.approx(by_command, rel=0.02)
    assert rows["checkpoint"]["ber"] < rows["lmmse"]["ber"]
    assert all(map(os.path.exists, ["mine/gain_by_depth.png", "scores/scores.png", "estimate.png"]))


def test_learn_your_radio(follow, capsys):
    with pytest.warns(RadioWarning, match="recipe=radio"):
        follow("docs/tutorials/radio.md")
    before, after = map(float, re.findall(r"(\S+) of the bits are", capsys.readouterr().out))
    assert after < before / 3
    assert Path("my_radio/radio.png").exists()


def test_the_fronthauls_example_detects(follow):
    scope = follow("docs/fronthaul.md")
    assert scope["llr"].shape == (14, 256, 2, 2)
    assert scope["wrong"].float().mean() < 0.01


def test_the_cells_example_runs(follow):
    follow("docs/cell.md")


def test_the_page_of_equations_names_code_that_exists():
    text = (ROOT / "docs/code.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)\| `(\S+)\.py` \| (.*) \|$", text)
    assert len(rows) == text.count(".py` |")
    for file, names in rows:
        module = importlib.import_module("unfolded_admm." + file.replace("/", "."))
        for name in re.findall("`(.*?)`", names):
            assert operator.attrgetter(name)(module)
