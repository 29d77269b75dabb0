"""A full disk, and the settings that PyTorch keeps for a whole process."""

import errno
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import unfolded_admm as ua
from tests.small_slots import arguments, drawn
from unfolded_admm import cli, detection
from unfolded_admm.estimators.runtime import threads
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.plotting.style import save_figure
from unfolded_admm.simulation import Scenario, Simulator, Stream
from unfolded_admm.storage.arrays.writing import write_arrays
from unfolded_admm.storage.atomic import atomic_path
from unfolded_admm.training import checkpoints

SHORT = ["steps=1", "batch=2", "validation_batches=1", "model.layers=2", "slots=none"]
ARRAYS = {"a": np.ones((50, 50, 3), complex)}


@contextmanager
def room_for(size):
    """No file may grow past it. Python would leave its cached bytecode cut short."""
    resource = pytest.importorskip("resource")
    before, cached = resource.getrlimit(resource.RLIMIT_FSIZE), sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        sys.dont_write_bytecode = cached


def figure(path):
    drawing = Figure()
    drawing.subplots().plot([0, 1])
    save_figure(drawing, path.with_suffix(""))


@pytest.mark.parametrize("room", [0, 3000])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.pt", lambda path: ua.save(ua.load("unfolded"), path)),
        ("a.npz", lambda path: write_arrays(path, ARRAYS, force=True)),
        ("a.mat", lambda path: write_arrays(path, ARRAYS, force=True)),
        ("hdf5.mat", lambda path: write_arrays(path, ARRAYS, "7.3", force=True)),
        ("a.png", figure),
    ],
)
def test_a_full_disk_is_named_and_the_old_file_stays(name, write, room, tmp_path):
    write(path := tmp_path / name)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(OSError, match=f"{name} could not be written") as caught, room_for(room):
        write(path)
    assert caught.value.errno == errno.EFBIG
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_another_error_of_a_writer_stays_as_it_is(tmp_path):
    with pytest.raises(KeyError), atomic_path(tmp_path / "a"):
        raise KeyError


def test_a_training_on_a_full_disk_ends_in_one_line_and_can_be_repeated(tmp_path, capsys):
    command = ["train", *SHORT, "compiled=false", f"output_dir={tmp_path}"]
    with pytest.raises(SystemExit, match="2"), room_for(20_000):
        cli.main(command)
    *bars, line = capsys.readouterr().err.splitlines()
    assert all(bar.startswith("Training") for bar in bars if bar.strip())
    assert "could not be written: File too large" in line
    assert ua.train(*command[1:]).layers == 2


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_curves_that_find_no_room_take_one_line(tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", refuse)
    with pytest.raises(SystemExit, match="2"):
        cli.main(["train", *SHORT, "compiled=false", f"output_dir={tmp_path}"])
    assert "quota exceeded. Free some space" in capsys.readouterr().err.splitlines()[-1]


def test_a_model_that_found_no_room_is_written_from_the_checkpoint(tmp_path, monkeypatch):
    def only_checkpoints(content, path, write=checkpoints.write_archive):
        if str(path).endswith("model.pt"):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(content, path)

    monkeypatch.setattr(checkpoints, "write_archive", only_checkpoints)
    with pytest.raises(OSError, match="No space"):
        ua.train(*SHORT, compiled=False, output_dir=tmp_path)
    monkeypatch.undo()
    assert ua.train(*SHORT, compiled=False, output_dir=tmp_path).layers == 2


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def public_calls(compiled):
    drops = drawn(1, radio="cheap", frequency_offset=0.1)
    slot = ua.Slot(**arguments(drops, (0, 0)))
    observation = Simulator(Scenario()).draw(1, Stream.of("test", 0)).observe()
    found = [slot.samples, observation.samples]
    for name in "lmmse", "classical", "unfolded_plain", "ep", "unfolded":
        model = ua.load(name, compiled=compiled)
        model = model if name == "lmmse" else model.truncated(3)
        found += [signal := model(observation).signal, (estimate := model(slot)).llr]
    for name in "transform", "bfp", "lloyd_max":
        codec = ua.codec(name, 4)
        report = codec.decode(codec.encode(estimate, slot), slot.frame)
        found.append(ua.detect([report], compiled=compiled))
    statistics = detection.Network(observation.link, 1).combine(signal)
    found.append(detection.expectation_propagation(statistics))
    found.append(ua.losses.bits(estimate, slot, drops.sent_bits[0, 0]))
    found.append(ua.UnfoldedADMM(2).requires_grad_(False)(slot).llr)
    return found, [ua.check_consistency(given) for given in (slot, observation[0, 0])]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_the_default_dtype_changes_nothing(dtype, compiled):
    with default_dtype(dtype):
        found, findings = public_calls(compiled)
        assert torch.get_default_dtype() == dtype
    usual, usual_findings = public_calls(compiled)
    assert findings == usual_findings
    for place, (ours, theirs) in enumerate(zip(found, usual, strict=True)):
        assert ours.dtype == theirs.dtype, place
        error = (ours.to(torch.cdouble) - theirs).norm() / theirs.to(torch.cdouble).norm()
        # Under float64 the weights are double, and new ones are other random numbers.
        assert error <= (dtype == torch.float64) * 1e-2, place


def test_a_users_code_keeps_the_users_default_dtype():
    with default_dtype(torch.float64), own_precision():
        assert torch.zeros(1).dtype == (torch.arange(2) / 2).dtype == torch.float64


def count_in_a_new_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.get_num_threads).result()


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.skipif(sys.platform != "linux", reason="OpenMP may be out of reach")
def test_a_call_leaves_other_threads_their_count(three_threads):
    model, seen = ua.load("unfolded", compiled=True).truncated(2), []

    def decoder(llr):
        seen.append((torch.get_num_threads(), count_in_a_new_thread()))
        return 0 * llr

    model(drawn(1).observe(), decoder=decoder, every=1)
    model(Simulator(Scenario()).draw(70, Stream.of("test", 0)).observe())
    assert any(thread.name.startswith("ThreadPool") for thread in threading.enumerate())
    assert seen == [(1, 3)]
    assert torch.get_num_threads() == count_in_a_new_thread() == 3


def test_without_openmp_in_reach_pytorch_sets_the_count(three_threads, monkeypatch):
    monkeypatch.setattr(threads, "_native", lambda name: lambda _: 0)
    with threads.torch_threads(1):
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == count_in_a_new_thread() == 3


@pytest.mark.parametrize("on", [False, True])
def test_a_training_leaves_the_denormal_mode_as_it_was(on, tmp_path):
    with threads.denormals_flushed(on):
        ua.train(*SHORT, compiled=False, output_dir=tmp_path)
        assert threads.flushes_denormals() == on


@pytest.mark.skipif(sys.platform != "linux", reason="OpenMP may be out of reach")
def test_workers_that_began_while_denormals_were_flushed_do_not_keep_that(three_threads):
    def with_new_workers():
        tiny = torch.from_numpy(np.full(1 << 18, 1e-40, np.float32))
        with threads.denormals_flushed():
            assert not (2 * tiny).numpy().view(np.int32).any()
        return (2 * tiny).numpy().all()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(with_new_workers).result()
