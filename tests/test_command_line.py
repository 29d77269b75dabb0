"""Configs and paths as people have them."""

import shlex

import pytest

from unfolded_admm.command_line import path_override, with_paths_quoted
from unfolded_admm.configuration import compose, run

TEXT = "# @package _global_\r\n# größer\r\nscenario:\r\n  users: 3\r\n"
PATHS = [
    "epoch=3-step=40.ckpt",
    "a,b",
    "run [1]",
    "my run (2)",
    "007",
    "größe",
    "it's",
    'a"b',
    "{x}",
    "a:b",
]


def users_from(directory, data):
    (directory / "experiment").mkdir()
    (directory / "experiment/mine.yaml").write_bytes(data)
    seen = []
    arguments = ["--config-dir", str(directory), "experiment=mine", f"output_dir={directory}/out"]
    run(lambda config: seen.append(config.scenario.users), "train", arguments)
    return seen


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_config_is_read_as_windows_saves_it(tmp_path, encoding):
    assert users_from(tmp_path, TEXT.encode(encoding)) == [3]


@pytest.mark.parametrize("text", [f"---\n{TEXT}", TEXT.partition("\n")[2]])
def test_an_experiment_applies_with_its_header_hidden_or_forgotten(tmp_path, text):
    assert users_from(tmp_path, text.encode()) == [3]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (TEXT.encode("cp1252"), "line 2 is neither UTF-8"),
        (
            TEXT.replace("  users", "\tusers").encode(),
            "line 4 is not a valid config: while scanning",
        ),
        (f"{TEXT}  users: 4".encode(), "duplicate key users"),
    ],
)
def test_a_broken_config_gets_its_file_its_line_and_the_cause(tmp_path, capsys, data, cause):
    with pytest.raises(SystemExit):
        users_from(tmp_path, data)
    said = capsys.readouterr().err
    assert "mine.yaml" in said
    assert cause in said
    assert "Traceback" not in said


@pytest.mark.parametrize("path", PATHS)
def test_a_path_needs_no_quotes_and_may_have_them(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / path).touch()
    plain = [f"checkpoint={path}", f"output_dir=new/{path}", f"+study.estimators.mine={path}"]
    config = compose("evaluate", plain)
    assert [config.checkpoint, config.output_dir, config.study.estimators.mine] == [
        path,
        f"new/{path}",
        path,
    ]
    assert compose("train", shlex.split(shlex.quote(path_override("init", path)))).init == path


def test_hydras_own_grammar_is_left_alone():
    sweep = ["--multirun", "checkpoint=a.pt,b.pt", "output_dir=choice(a,b)", "seed=1,2"]
    assert with_paths_quoted(sweep) == sweep
    config = compose("evaluate", [r"checkpoint=epoch\=3.ckpt", "output_dir=run${seed}"])
    assert (config.checkpoint, config.output_dir) == ("epoch=3.ckpt", "run0")
    assert compose("evaluate", ["checkpoint=null"]).checkpoint is None


@pytest.mark.parametrize("path", ["Straße", "my site (2)", "day,1", "s[0-3].npz", "~/s", "2024_05"])
def test_the_paths_of_data_need_no_quotes(path):
    data = compose("train", ["data=files", f"data.path={path}", f"data.frame={path}"]).data
    assert (data.path, data.frame) == (path, path)
