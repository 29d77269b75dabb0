import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import unfolded_admm as ua
from unfolded_admm.commands import estimate, simulate
from unfolded_admm.storage.arrays import mat5, npz

ROOT = Path(__file__).parents[2]
OCTAVE_CAPTURE = ROOT / "tests/captures/fixtures/octave.mat"


@pytest.fixture(scope="module")
def variables(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "capture.npz"
    simulate.main(["-o", str(path), "drops=3"])
    with np.load(path) as stored:
        return {name: stored[name] for name in stored if name != "format_version"}


@pytest.fixture(autouse=True)
def capture(variables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", **variables)


def run(line):
    estimate.main(["--estimator", "lmmse", *line.split()])


def refusal(line, capsys):
    with pytest.raises(SystemExit) as stop:
        run(line)
    assert stop.value.code == 2
    return capsys.readouterr().err


def direct(variables, name="lmmse"):
    given = {key: value for key, value in variables.items() if key != "clean_signal"}
    return ua.load(name, compiled=True)(ua.Observation(**given))


def gain_db(output):
    return float(re.search(r"gain (\S+) dB", output)[1])


def test_each_output_format_holds_the_estimate(variables):
    for line in "-o out.npz", "-o out.mat", "-o out73.mat --mat-version 7.3":
        run(f"in.npz --no-check {line}")
    for name in "signal", "symbols":
        expected = getattr(direct(variables), name).numpy()
        with np.load("out.npz") as stored, h5py.File("out73.mat") as hdf5:
            assert_allclose(stored[name], expected)
            assert_allclose(hdf5[name]["real"].T + 1j * hdf5[name]["imag"].T, expected)
            assert hdf5[name].attrs["MATLAB_class"] == b"single"
            assert stored["format_version"] == 1
        assert_allclose(scipy.io.loadmat("out.mat")[name], expected)
    assert scipy.io.matlab.matfile_version("out73.mat") == (2, 0)


def test_it_prints_both_nmse_values_and_no_warning(variables, capsys):
    run("in.npz -o out.npz")
    printed, clean = capsys.readouterr(), variables["clean_signal"]
    for name in "lmmse", "benchmark":
        error = np.linalg.norm(direct(variables, name).signal.numpy() - clean)
        assert f"{20 * np.log10(error / np.linalg.norm(clean)):.2f} dB ({name})" in printed.out
    assert "warning" not in printed.err
    assert "0/3" in printed.err  # the progress bar


def test_the_benchmark_has_no_symbols_and_no_clean_signal_no_nmse(capsys):
    run("in.npz -o out.npz --estimator benchmark --ignore Clean_Signal")
    with np.load("out.npz") as stored:
        assert set(stored) == {"signal", "format_version"}
    assert "NMSE" not in capsys.readouterr().out


def test_batch_axes_last_come_out_last(variables, capsys):
    batched = "samples", "taps", "pilots", "adc_levels", "clean_signal"
    scipy.io.savemat("in.mat", variables | {n: np.moveaxis(variables[n], 0, -1) for n in batched})
    assert "--batch-axes last" in refusal("in.mat -o out.mat", capsys)
    run("in.mat -o out.mat --batch-axes last")
    assert_allclose(
        scipy.io.loadmat("out.mat")["signal"], direct(variables).signal.permute(1, 2, 0)
    )


def test_a_convention_gives_a_warning_and_still_a_result(variables, capsys):
    np.savez("in.npz", **variables | {"taps": variables["taps"].conj()})
    run("in.npz -o out.npz")
    assert re.search("warning: .*conjugated", capsys.readouterr().err)
    run("in.npz -o out.npz --force --no-check")
    assert "warning" not in capsys.readouterr().err


def test_an_existing_output_is_replaced_only_when_asked(capsys):
    Path("out.npz").write_text("mine")
    assert "--force" in refusal("in.npz -o out.npz", capsys)
    assert Path("out.npz").read_text() == "mine"
    run("in.npz -o out.npz --force")
    assert Path("out.npz").read_bytes().startswith(b"PK")


def test_the_input_is_never_replaced(capsys):
    before = Path("in.npz").read_bytes()
    os.symlink("in.npz", "soft.npz")
    os.link("in.npz", "hard.npz")
    for name in "in.npz", "./in.npz", "soft.npz", "hard.npz":
        assert "never overwritten" in refusal(f"in.npz -o {name} --force", capsys)
    assert Path("in.npz").read_bytes() == before


def test_an_output_that_appears_during_the_run_is_kept(monkeypatch, capsys):
    monkeypatch.setattr(estimate, "check_consistency", lambda _: Path("out.npz").touch() or [])
    assert "exists" in refusal("in.npz -o out.npz", capsys)
    assert Path("out.npz").read_bytes() == b""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_write_leaves_the_old_output_and_nothing_else(number, monkeypatch):
    def interrupted(path, _):
        path.write_text("half")
        signal.raise_signal(number)

    Path("out.npz").write_text("mine")
    monkeypatch.setattr(npz, "write", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        run("in.npz -o out.npz --force --no-check")
    signal.signal(signal.SIGINT, previous)
    assert sorted(os.listdir()) == ["in.npz", "out.npz"]
    assert Path("out.npz").read_text() == "mine"


def test_an_output_too_large_for_version_5_becomes_7_3(monkeypatch):
    monkeypatch.setattr(mat5, "MAX_VARIABLE_BYTES", 100)
    run("in.npz -o out.mat --no-check")
    assert h5py.is_hdf5("out.mat")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.npz -o out.npz", "absent.npz is not a file"),
        ("in.npz -o out.csv", ".npz or .mat"),
        ("in.npz -o in.npz/out.npz", "not a folder"),
        ("in.npz -o out.npz --estimator best", "best"),
        ("in.npz -o out.npz --cyclic-prefix -1", "--cyclic-prefix is -1"),
        ("in.npz -o out.npz --ignore pilot", "pilot"),
    ],
)
def test_bad_arguments_get_one_line_and_no_output(line, message, capsys):
    error = refusal(line, capsys)
    assert message in error
    assert error.count("\n") == 1
    assert os.listdir() == ["in.npz"]


def test_a_capture_written_by_octave_gives_the_expected_gain(capsys):
    gains = {}
    for name in "lmmse", "unfolded":
        estimate.main([str(OCTAVE_CAPTURE), "-o", f"{name}.mat", "--estimator", name])
        printed = capsys.readouterr()
        assert "Likely cause" not in printed.err
        gains[name] = gain_db(printed.out)
    assert gains["lmmse"] > 0.3
    assert gains["unfolded"] > gains["lmmse"] + 6


@pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed")
def test_the_matlab_example_reads_back_what_was_printed():
    script = f"addpath('{ROOT / 'examples'}'); rand('seed', 1); randn('seed', 1); estimate_capture"
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["octave", "--no-gui", "--norc", "--eval", script],
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        check=True,
    )
    printed, read_back = map(float, re.findall(r"NMSE (\S+) dB", done.stdout))
    assert read_back == pytest.approx(printed, abs=0.02)


def guide_block(language):
    guide = (ROOT / "docs/captures.md").read_text(encoding="utf-8")
    return re.search(f"```{language}\n(.*?)```", guide, re.DOTALL)[1]


def test_the_numpy_guide_gives_a_gain(capsys):
    exec(guide_block("python"), {})
    estimate.main(["capture.npz", "-o", "estimate.npz"])
    printed = capsys.readouterr()
    assert "warning" not in printed.err
    assert gain_db(printed.out) > 5


def test_the_matlab_guide_quotes_the_examples():
    examples = "".join(path.read_text() for path in (ROOT / "examples").glob("*.m"))
    assert set(guide_block("matlab").splitlines()) <= set(examples.splitlines())


def test_observations_take_a_simulated_adc_and_a_plot(capsys):
    run("in.npz -o out.npz --adc-bits 1 --plot figure.png")
    assert "ADC levels 2" in capsys.readouterr().out
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_kernels_can_be_left_out_and_a_tolerance_set():
    signals = []
    for flags in "", "--no-compiled", "--tolerance 0.3":
        run(f"in.npz -o out.npz --force --no-check --estimator ep {flags}")
        signals.append(np.load("out.npz")["signal"])
    plain, early = (np.linalg.norm(s - signals[0]) / np.linalg.norm(s) for s in signals[1:])
    assert 0 < plain < early
