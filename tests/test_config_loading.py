"""A user's config is read alike on every way into Hydra, and other applications are left alone."""

import argparse
import json
import shutil
from pathlib import Path

import hydra
import pytest

from unfolded_admm.config_loading.flags import lazy_help_allowed
from unfolded_admm.configuration import CONF_DIR, compose, plain, run

RECIPE = "lr: 0.001\r\n".encode("utf-16")  # Hydra's own source can neither decode nor place it


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """A directory with the recipe `own`."""
    monkeypatch.chdir(tmp_path)
    directory = tmp_path / "my configs"
    (directory / "recipe").mkdir(parents=True)
    (directory / "recipe/own.yaml").write_bytes(RECIPE)
    return directory


def config_of_job(*arguments):
    result = Path("config.json").resolve()

    def task(config):  # local, so that a worker gets it by value
        result.write_text(json.dumps(plain(config)))

    run(task, "train", [*map(str, arguments), "recipe=own", "output_dir=out"])
    config = json.loads(result.read_text())
    result.unlink()
    return config


@pytest.mark.parametrize(
    ("plugin", "launcher"),
    [
        # With one job at a time, joblib would start no worker.
        ("joblib", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]),
        ("submitit", ["hydra/launcher=submitit_local"]),
    ],
)
def test_a_recipe_gives_the_same_config_under_a_launcher(mine, plugin, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    (mine / "recipe/own.yaml").write_text("lr: 0.001\n")
    more = mine.with_name("more")
    (more / "experiment").mkdir(parents=True)
    (more / "experiment/short.yaml").write_text("steps: 7\n", encoding="utf-16")
    overrides = [f"hydra.searchpath=['{more}']", "experiment=short"]

    alone = config_of_job("--config-dir", mine, *overrides)
    assert (alone["lr"], alone["steps"]) == (0.001, 7)
    assert config_of_job("--config-dir", mine, "--multirun", *launcher, *overrides) == alone


@pytest.mark.parametrize(
    "arguments",
    [
        ["-cd", "my configs"],
        ["--config-dir={}"],
        ["--config-d", "{}"],
        ["hydra.searchpath=['{}']"],
        ["hydra.searchpath=[pkg://hydra.conf,'file://my configs']"],
    ],
)
def test_every_way_to_name_a_directory_reads_it_alike(mine, arguments):
    assert config_of_job(*(argument.format(mine) for argument in arguments))["lr"] == 0.001


def test_a_config_path_is_read_alike(mine):
    shutil.copytree(CONF_DIR, mine, dirs_exist_ok=True)
    assert config_of_job("--config-path", mine)["lr"] == 0.001


def test_the_search_path_of_a_primary_config_is_read_alike(mine, monkeypatch):
    monkeypatch.setenv("MY_CONFIGS", f"file://{mine}")
    Path("main.yaml").write_text(
        "defaults: [_self_, recipe: null]\n"
        "output_dir: null\n"
        "hydra: {searchpath: ['${oc.env:MY_CONFIGS}']}\n"
    )
    assert config_of_job("--config-path", Path.cwd(), "--config-name", "main")["lr"] == 0.001


def test_compose_reads_a_search_path_alike(mine):
    assert compose("train", [f"hydra.searchpath=['{mine}']", "recipe=own"]).lr == 0.001


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--config-dir", "absent"], "Additional config directory"),
        (["hydra.searchpath=[1]"], "must be a list of strings"),
        (["hydra.searchpath=[a"], "no viable alternative"),
    ],
)
def test_hydra_still_reports_a_bad_search_path(mine, capsys, arguments, cause):
    with pytest.raises(SystemExit):
        config_of_job(*arguments)
    said = capsys.readouterr().err
    assert cause in said
    assert "Traceback" not in said


def test_another_application_in_the_process_reads_as_hydra_does(mine):
    compose("train")
    (mine / "recipe/own.yaml").write_text("lr: 0.001\n")
    with hydra.initialize_config_dir(str(mine), version_base="1.3"):
        assert hydra.compose(overrides=["+recipe=own"]) == {"recipe": {"lr": 0.001}}


def test_only_a_help_text_that_is_no_string_escapes_the_check(monkeypatch):
    checked = []

    def check(parser, action):
        checked.append(action.dest)

    monkeypatch.setattr(argparse.ArgumentParser, "_check_help", check, raising=False)
    parser = argparse.ArgumentParser(add_help=False)
    with lazy_help_allowed():
        parser._check_help(argparse.Action([], "lazy", help=object()))
        parser._check_help(argparse.Action([], "text", help="words"))
    assert checked == ["text"]
    assert argparse.ArgumentParser._check_help is check
