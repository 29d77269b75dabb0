import json
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import unfolded_admm as ua
from unfolded_admm import configuration
from unfolded_admm.evaluation.command import evaluate, main
from unfolded_admm.evaluation.directory import RunDirectory
from unfolded_admm.evaluation.study import Block, Setting
from unfolded_admm.evaluation.sweep import NmseSweep
from unfolded_admm.evaluation.table import read_results

ROOT = Path(__file__).parents[2]
FIXTURES = Path(__file__).parent / "fixtures"
QUICK = [
    "experiment=peers",
    "drops=7",
    "block_drops=2",
    "study.adc_bits=[2]",
    "study.constellations=[16qam]",
    "study.estimators={classical:null,classical_tuned:null,ep:null}",
    "study.figures.peers=null",
]


def run(directory, *overrides):
    evaluate(configuration.compose("evaluate", [*QUICK, f"output_dir='{directory}'", *overrides]))
    return directory / "results.csv"


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    return run(tmp_path_factory.mktemp("single")).read_text()


@pytest.fixture
def measured(monkeypatch):
    """The numbers of the blocks that get measured."""
    numbers, measure = [], NmseSweep.measure
    monkeypatch.setattr(
        NmseSweep, "measure", lambda s, b: numbers.append(b.number) or measure(s, b)
    )
    return numbers


def test_the_default_evaluation_writes_figures_table_and_record(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["drops=2", "study.adc_bits=[1,2]"])
    [directory] = (tmp_path / "outputs" / "evaluate").iterdir()
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
    for name in "nmse_qpsk", "nmse_16qam", "layers", "transform":
        assert (directory / f"{name}.png").exists()
        assert (directory / f"{name}.pdf").exists()
    rows = read_results(directory / "results.csv")
    paper = [row for row in rows if row["fronthaul"] != "transform"]
    assert len(paper) == 4 * 2 * 2 * 3  # estimators, constellations, ADCs, fronthauls
    assert set(read_results(FIXTURES / "results_v1.csv")[0]) <= set(rows[0])
    assert json.loads((directory / "run.json").read_text())["package_version"] == ua.__version__
    assert OmegaConf.load(directory / "config.yaml").drops == 2
    assert "Weights of unfolded: shipped" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name", ["snr", "users", "channel_error", "depth", "distribution", "robustness", "rate"]
)
def test_each_experiment_draws_its_figure(name):
    config = configuration.compose("evaluate", [f"experiment={name}", "++study.adc_bits=[3]"])
    for estimator in {"ep", "classical_tuned"} & set(config.study.estimators):
        config.study.estimators[estimator] = None
    study = configuration.instantiate(config.study, setting=Setting())
    report = study.report([study.measure(Block("validation", 0, 0, 2))])
    assert list(report.figures) == [name]
    assert all(axes.lines for axes in report.figures[name].axes)
    assert np.isfinite([row["nmse_db"] for row in report.rows]).all()


def test_the_seed_and_the_split_alone_decide_the_table(tmp_path, single):
    assert run(tmp_path / "again").read_text() == single
    assert run(tmp_path / "seed", "seed=1").read_text() != single
    assert run(tmp_path / "split", "split=validation").read_text() != single


def test_shards_merge_into_the_table_of_a_single_run(tmp_path, single, measured):
    assert not run(tmp_path, "shards=3", "shard=2").exists()
    assert not run(tmp_path, "shards=3", "shard=0").exists()
    assert run(tmp_path, "shards=3", "shard=1").read_text() == single
    assert measured == [2, 0, 3, 1]


@pytest.mark.parametrize(
    ("launcher", "plugin"), [("joblib", "joblib"), ("submitit_local", "submitit")]
)
def test_hydras_launchers_give_the_table_of_a_single_run(tmp_path, single, launcher, plugin):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    sweep = ["--multirun", f"hydra/launcher={launcher}", f"hydra.sweep.dir='{tmp_path}/logs'"]
    shards = ["shards=2", "shard=range(2)", f"output_dir='{tmp_path}/out'"]
    subprocess.run([sys.executable, "evaluate.py", *sweep, *shards, *QUICK], cwd=ROOT, check=True)
    assert (tmp_path / "out" / "results.csv").read_text() == single


def test_an_interrupted_run_resumes_and_redoes_no_block(tmp_path, single, measured, capsys):
    measure = NmseSweep.measure

    def interrupted(sweep, block):
        if block.number == 2:
            raise KeyboardInterrupt
        return measure(sweep, block)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NmseSweep, "measure", interrupted)
        with pytest.raises(SystemExit, match="130"):
            run(tmp_path)
    assert str(tmp_path) in capsys.readouterr().err
    with pytest.raises(ValueError, match="another config"):
        run(tmp_path, "scenario.users=7")
    assert run(tmp_path).read_text() == single
    assert measured == [0, 1, 2, 3]


def test_blocks_of_other_weights_are_refused_but_a_moved_file_is_not(tmp_path, capsys):
    model = ua.UnfoldedADMM(layers=2)
    ua.save(model, tmp_path / "a.pt")
    shutil.copy(tmp_path / "a.pt", tmp_path / "moved.pt")
    run(tmp_path / "out", f"checkpoint='{tmp_path}/a.pt'", "shards=2", "shard=0")
    assert f"Weights of unfolded: {tmp_path}/a.pt" in capsys.readouterr().out
    with torch.no_grad():
        next(model.parameters()).add_(0.1)
    ua.save(model, tmp_path / "a.pt")
    with pytest.raises(ValueError, match="other weights"):
        run(tmp_path / "out", f"checkpoint='{tmp_path}/a.pt'")
    assert run(tmp_path / "out", f"checkpoint='{tmp_path}/moved.pt'").exists()


def test_a_run_that_fails_at_once_leaves_the_directory_free(tmp_path, single):
    with pytest.raises(ValueError, match="300 taps"):
        run(tmp_path, "channel.taps=300")
    assert run(tmp_path).read_text() == single


def test_results_are_replaced_only_when_asked(tmp_path, single):
    results = tmp_path / "results.csv"
    results.write_text("mine")
    (tmp_path / "notes.txt").write_text("kept")
    with pytest.raises(ValueError, match="overwrite=true"):
        run(tmp_path)
    assert results.read_text() == "mine"
    assert run(tmp_path, "seed=1", "overwrite=true").read_text() != single
    assert run(tmp_path, "overwrite=true").read_text() == single
    results.write_text("edited")
    assert run(tmp_path).read_text() == "edited"
    assert (tmp_path / "notes.txt").read_text() == "kept"


def test_a_stored_block_of_version_1_reads_and_a_wrong_one_is_named(tmp_path):
    directory, block = RunDirectory(tmp_path, "0123456789ab"), Block("test", 0, 0, 2)
    directory.claim()
    path = tmp_path / "blocks-0123456789ab" / "000000.npz"
    shutil.copy(FIXTURES / "block_v1.npz", path)
    assert directory.load(block)["error"].tolist() == [[1.0, 2.0]]
    shutil.copy(path, path.with_stem("000001"))
    with pytest.raises(ValueError, match="another run or block"):
        directory.load(block._replace(number=1))
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match="damaged"):
        directory.load(block)
    np.savez(path, format_version=2, owner="")
    with pytest.raises(ValueError, match="version 2, newer"):
        directory.load(block)


def test_memory_does_not_grow_with_drops():
    sweep = NmseSweep(Setting(), {"benchmark": "benchmark"})
    block = sweep.measure(Block("validation", 0, 0, 50))

    def peak(blocks):
        tracemalloc.start()
        sweep.report({name: a.copy() for name, a in block.items()} for _ in range(blocks))
        _, size = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return size

    assert peak(400) < peak(4) + 50_000


def test_a_users_estimator_codec_and_channel_join_by_target(tmp_path, monkeypatch):
    (tmp_path / "my_parts.py").write_text(
        """
import torch, unfolded_admm as ua

class Silent:
    def __call__(self, observation):
        return ua.Estimate(0 * ua.load("benchmark")(observation).signal)

class Negated:
    def __init__(self, bits):
        self.bits = bits
    def __call__(self, estimate, observation):
        return -estimate.signal

class Strong:
    uses_geometry = False
    def __call__(self, scenario, geometry, stream):
        return stream.complex_normal(len(geometry.weight), 1, 2, scenario.antennas, scenario.users)
"""
    )
    monkeypatch.syspath_prepend(tmp_path)
    results = run(
        tmp_path / "out",
        "study.estimators.unfolded=null",
        "study.bound=false",
        "study.adc_bits=[8]",
        "scenario.pilot_subcarriers=0",
        "+study.estimators.mine._target_=my_parts.Silent",
        "+study.fronthauls.flip={_target_:my_parts.Negated,bits:5}",
        "fronthaul=bfp",
        "~channel",
        "+channel={_target_:my_parts.Strong}",
    )
    nmse = {(row["estimator"], row["fronthaul"]): row["nmse_db"] for row in read_results(results)}
    assert nmse["mine", "none"] == 0
    assert nmse["benchmark", "none"] < -38  # far below the paper's noise
    assert nmse["benchmark", "flip"] == pytest.approx(6.02, abs=0.05)
    assert -25 < nmse["benchmark", "bfp"] < -10


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("drops=0", "drops is 0"),
        ("seed=-1", "seed is -1"),
        ("split=tset", "tset"),
        ("importance=2", "importance is 2"),
        ("compiled=maybe", "compiled"),
        ("shard=1", "shard is 1"),
        ("shards=2", "no shard is chosen"),
        ("checkpoint=absent.pt", "absent.pt"),
        ("scenario.adc_bits=2", "Set study.adc_bits"),
        ("scenario.dft_size=4", "scenario.data_subcarriers"),
        ("+study.colour=red", "colour"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(tmp_path, capsys, override, message):
    with pytest.raises(SystemExit, match="2"):
        main([*QUICK, f"output_dir='{tmp_path}/out'", override])
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_the_table_does_not_depend_on_the_number_of_cores(tmp_path):
    small = "experiment=depth drops=6 block_drops=2 study.adc_bits=[2]"
    small += " study.constellations=[qpsk] study.trace=null study.figures.depth.x=adc_bits"
    for threads in 1, 2:
        command = [sys.executable, str(Path(__file__).parents[2] / "evaluate.py"), *small.split()]
        subprocess.run(
            [*command, f"threads={threads}", f"output_dir={threads}"], cwd=tmp_path, check=True
        )
    assert (tmp_path / "1/results.csv").read_bytes() == (tmp_path / "2/results.csv").read_bytes()
