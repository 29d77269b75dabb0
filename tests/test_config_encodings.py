import pytest

from unfolded_admm.configuration import run

TEXT = "# @package _global_\r\n# größer\r\nscenario:\r\n  users: 3\r\n"


def users_from(directory, encoding):
    (directory / "experiment").mkdir()
    (directory / "experiment/mine.yaml").write_bytes(TEXT.encode(encoding))
    seen = []
    arguments = ["--config-dir", str(directory), "experiment=mine", f"output_dir={directory}/out"]
    run(lambda config: seen.append(config.scenario.users), "train", arguments)
    return seen


def test_utf8_with_windows_line_ends_is_read(tmp_path):
    assert users_from(tmp_path, "utf-8") == [3]


@pytest.mark.parametrize(
    ("encoding", "cause"),
    [("utf-8-sig", "byte-order mark"), ("utf-16", "not UTF-8"), ("cp1252", "not UTF-8")],
)
def test_an_encoding_that_hydra_misreads_is_named(tmp_path, capsys, encoding, cause):
    with pytest.raises(SystemExit, match="2"):
        users_from(tmp_path, encoding)
    assert cause in capsys.readouterr().err
