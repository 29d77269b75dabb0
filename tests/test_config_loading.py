"""A user's config is read alike on every way into Hydra, and other applications are left alone."""

import argparse
import json
import shutil
from pathlib import Path

import hydra
import pytest

from unfolded_admm.config_loading.flags import lazy_help_allowed
from unfolded_admm.configuration import CONF_DIR, check_all_are_read, compose, plain, run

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
    (mine / "recipe/own.yaml").write_text("lr: 0.001\nscenario: {adc_bits: {low: 1, high: 2}}\n")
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


LIST, RANGE, WEIGHTED = [1, 2], {"low": 1, "high": 3}, {"values": [4, 5], "weights": [1, 3]}


def inheriting(mine, parent, child):
    (mine / "recipe/parent.yaml").write_text(json.dumps(parent))
    (mine / "recipe/own.yaml").write_text(json.dumps({"defaults": ["parent"]} | child))
    return plain(compose("train", [f"hydra.searchpath=['{mine}']", "recipe=own"]))


@pytest.mark.parametrize(
    ("old", "new", "merged"),
    [
        (LIST, RANGE, RANGE),
        (RANGE, WEIGHTED, WEIGHTED),
        (WEIGHTED, LIST, LIST),
        (RANGE, {"high": 5}, {"low": 1, "high": 5}),
    ],
)
def test_a_choice_replaces_one_of_another_kind_and_changes_one_of_its_own(mine, old, new, merged):
    def recipe(choice):
        return {"scenario": {"users": choice}, "mix": {"a": {"channel": {"taps": choice}}}}

    values = inheriting(mine, recipe(old), recipe(new))
    assert values["scenario"]["users"] == values["mix"]["a"]["channel"]["taps"] == merged


def test_an_override_changes_a_part_of_a_choice_or_replaces_it():
    overrides = [
        "recipe=observations",
        "mix.strong.scenario.snr_shift_db.high=10",
        "mix.strong.scenario.adc_bits.weights=[1,1]",
        "mix.strong.scenario.constellation=[qpsk]",
        "scenario.adc_bits={low:1,high:3}",
    ]
    values = plain(compose("train", overrides))
    assert values["scenario"]["adc_bits"] == RANGE
    assert values["mix"]["strong"]["scenario"] == {
        "snr_shift_db": {"low": 0, "high": 10},
        "adc_bits": {"values": [1, 2], "weights": [1, 1]},
        "constellation": ["qpsk"],
    }


@pytest.mark.parametrize(
    ("command", "overrides", "advice"),
    [
        ("train", ["stpes=2"], "nearest known one is steps"),
        ("evaluate", ["data=files", "data.pth=x"], "nearest known one is data.path"),
        ("evaluate", ["data.path=x"], "Add data=files"),
        ("train", ["trainer.max_steps=2"], r"write \+trainer.max_steps"),
    ],
)
def test_an_override_of_an_unknown_key_gets_the_nearest(command, overrides, advice):
    with pytest.raises(hydra.errors.ConfigCompositionException, match=advice):
        compose(command, overrides)


def test_only_a_key_that_an_interpolation_names_counts_as_read():
    own = ["+n=4", "+m=2", "steps=${n}", "batch=${oc.select:m,1}"]
    check_all_are_read(compose("train", own), "train")
    with pytest.raises(ValueError, match="Nothing reads the key M"):
        check_all_are_read(compose("train", ["+M=64"]), "train")
