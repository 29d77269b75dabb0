"""What users of PyTorch, NumPy, Numba and a shell do without thinking."""

import os
import shlex
import subprocess
import sys

import numba
import numpy as np
import pytest
import torch

import unfolded_admm as ua
from unfolded_admm.configuration import plain_errors
from unfolded_admm.estimators.kernels.simd import jit
from unfolded_admm.fronthaul import oran
from unfolded_admm.simulation import Simulator, SlotScenario, Stream
from unfolded_admm.training import command as training


def slot_of(users=2, count=1):
    simulator = Simulator(SlotScenario(users=users, area_side_m=50))
    return simulator.draw_slots(count, Stream.of("test", 0)).observe(adc_bits=2)


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_changes_nothing(dtype):
    def chain():
        slot, link = slot_of()[0, 0], ua.fronthaul.codec("transform", 3)
        estimate = ua.load("unfolded").truncated(3)(slot)
        return ua.detect([link.decode(link.encode(estimate, slot), slot.frame)])

    with torch.autocast("cpu", dtype):
        mixed = chain()
    assert torch.equal(mixed, chain())


@pytest.mark.parametrize("name", ["benchmark", "lmmse", "unfolded"])
def test_an_empty_selection_of_slots_gives_an_empty_estimate(name):
    slot, model = slot_of(), ua.load(name)
    empty = model(slot[torch.tensor([False])])
    assert empty.signal.shape == (0, *model(slot).signal.shape[1:])


def test_numpys_numbers_are_numbers(tmp_path):
    slot = slot_of(np.int64(2), np.int32(1))
    model = ua.load("unfolded", tolerance=np.float32(0)).truncated(np.int64(2))
    ua.save(model, tmp_path / "model.pt")
    estimate = ua.load(tmp_path / "model.pt", compiled=True)(slot)[0, 0]
    packets = [ua.fronthaul.codec("bfp", b).encode(estimate, slot[0, 0]) for b in (9, np.uint8(9))]
    assert packets[0] == packets[1]
    assert torch.equal(model(slot).llr, ua.load("unfolded").truncated(2)(slot_of()).llr)


def test_without_numbas_jit_the_plain_blocks_take_over_and_no_import_reseeds_torch():
    pytest.importorskip("sionna")
    python(
        "import torch; state = torch.get_rng_state()\n"
        "import unfolded_admm as ua, unfolded_admm.nr as nr\n"
        "assert torch.equal(state, torch.get_rng_state())\n"
        "o = ua.Observation(samples=torch.ones(32, 2) * (1 + 1j), taps=torch.ones(1, 2, 1) + 0j, "
        "noise_power=0.1, data_subcarriers=range(1, 20), adc_levels=[-1, 1])\n"
        "assert ua.load('lmmse', compiled=True)(o).signal.isfinite().all()\n"
        "code = nr.LDPC.of_rate(0.5, torch.ones(1, 64), 2)\n"
        "assert not code.decode(-torch.ones(1, 64, 1, 2)).any()",
        NUMBA_DISABLE_JIT="1",
    )


def double(x):
    return 2 * x


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_kernel_cache_is_rebuilt(pattern, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    jit.cached(numba.njit, double, "int64(int64)")
    (damaged,) = tmp_path.rglob(pattern)
    damaged.write_bytes(b"")
    assert jit.cached(numba.njit, double, "int64(int64)")(4) == 8
    assert jit.cached(numba.njit, double, "int64(int64)").stats.cache_hits


def test_a_full_disk_costs_the_kernel_cache_only_time(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert jit.cached(numba.njit, double, "int64(int64)")(4) == 8


def test_running_out_of_memory_takes_one_line(capsys):
    with pytest.raises(SystemExit), plain_errors():
        torch.empty(1 << 60, dtype=torch.uint8)
    assert capsys.readouterr().err.startswith("error: The memory ran out.")


def test_many_users_pilots_are_checked_in_groups():
    pilots = np.zeros((2, 256, 64), complex)
    pilots[0] = 1
    with pytest.warns(ua.phy.frame.PilotWarning, match="cannot tell the users apart") as caught:
        ua.Slot(
            np.full((2, 256, 1), 1 + 1j), pilots=pilots, data=pilots[..., 0] == 0,
            adc_levels=[-1, 1], prefix=47,
        )  # fmt: skip
    assert len(caught) == 4


def test_a_udiqwidth_of_zero_is_sixteen_bits():
    iq = np.arange(12) * (1000 - 7j)
    np.testing.assert_array_equal(oran.decompress(oran.compress(iq, 16), 0), iq)


def test_the_resume_command_works_with_a_config_dir_in_the_home(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "home/mine/recipe").mkdir(parents=True)
    (tmp_path / "home/mine/recipe/own.yaml").write_text("lr: 0.125\noutput_dir: ~/run\n")
    seen = []

    def interrupted(config, directory, **_):
        seen.append((config.lr, directory))
        raise KeyboardInterrupt

    monkeypatch.setattr("unfolded_admm.training.run.train", interrupted)
    arguments = ["--config-dir=~/mine", "recipe=own"]
    for _ in range(2):
        with pytest.raises(SystemExit, match="130"):
            training.main(arguments)
        arguments = shlex.split(capsys.readouterr().out.splitlines()[-1])[2:]
    assert seen == [(0.125, tmp_path / "home/run")] * 2
    ua.save(ua.load("ep"), "~/model.pt")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_a_time_limit_that_lightning_cannot_read_gets_one_line(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        training.main(["+trainer.max_time=60", f"output_dir={tmp_path}", "slots=none"])
    assert "days, hours, minutes" in capsys.readouterr().err
