import numpy as np
import pytest

from unfolded_admm.captures.reading import read_capture
from unfolded_admm.commands import estimate, simulate


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("overrides", "batch"),
    [
        ("drops=1", (1,)),
        ("drops=4 scenario.users=1 scenario.adc_bits=1", (4,)),
        ("drops=2 scenario.aps=3 scenario.symbols=5 scenario.antennas=1", (2, 3, 5)),
        ("drops=2 channel=rayleigh scenario.pilot_subcarriers=0 scenario.symbols=3", (2, 3)),
    ],
)
def test_every_format_of_a_sample_needs_no_flag_and_gives_one_result(overrides, batch, capsys):
    lines = set()
    for name, *flags in ["a.npz"], ["a.mat"], ["b.mat", "--mat-version", "7.3"]:
        simulate.main([*overrides.split(), "-o", name, *flags])
        assert read_capture(name).batch_shape == batch
        capsys.readouterr()
        estimate.main([name, "-o", "out.npz", "--force", "--estimator", "lmmse"])
        printed = capsys.readouterr()
        assert "warning" not in printed.err
        lines.add(printed.out)
    assert len(lines) == 1


def test_the_seed_decides_the_capture():
    samples = []
    for seed in 1, 1, 2:
        simulate.main(["-o", "a.npz", "--force", "drops=2", f"seed={seed}"])
        samples.append(read_capture("a.npz").arrays["samples"])
    assert np.array_equal(samples[0], samples[1])
    assert not np.array_equal(samples[0], samples[2])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-o taken.npz", "--force"),
        ("-o a.npz drops=0", "drops is 0"),
        ("-o a.npz drops=1000000000", "limit"),
        ("-o a.npz scenario.bits=1", "scenario.bits"),
        ("-o a.npz scenario=absent", "absent"),
        ("-o a.npz checkpoint=x", "sets none of"),
    ],
)
def test_bad_arguments_are_named(line, message, tmp_path, capsys):
    (tmp_path / "taken.npz").touch()
    with pytest.raises(SystemExit):
        simulate.main(line.split())
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["taken.npz"]
