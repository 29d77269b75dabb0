import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import unfolded_admm as ua
from unfolded_admm import cli

ROOT = Path(__file__).parents[1]


def test_importing_and_loading_pull_in_no_framework():
    program = (
        "import sys, unfolded_admm as ua\n"
        "[ua.load(name) for name in ('unfolded', 'classical', 'ep', 'lmmse', 'benchmark')]\n"
        "print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    loaded = {name.split(".")[0] for name in output.split()}
    assert "torch" in loaded
    assert not loaded & {"lightning", "pytorch_lightning", "hydra", "omegaconf", "matplotlib"}


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = (line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pairs}
    for group in project["dependencies"], *project["optional-dependencies"].values():
        for requirement in map(Requirement, group):
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main([command, "--help"])
    assert "output" in capsys.readouterr().out.lower()


def test_the_command_tells_its_version_and_refuses_an_unknown_name(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    with pytest.raises(SystemExit, match="2"):
        cli.main(["trian"])
    output = capsys.readouterr()
    assert ua.__version__ in output.out
    assert "'trian'" in output.err
