"""A researcher's own block, learned value and codec, with no edit to the package."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw
from tests.training.conftest import TINY
from unfolded_admm.configuration import compose
from unfolded_admm.estimators import PlainUnfolding
from unfolded_admm.estimators.blocks import cells
from unfolded_admm.fronthaul import Codec, Coded, PacketError
from unfolded_admm.training.run import train

pytestmark = pytest.mark.filterwarnings("ignore:This observation is outside")


class Shrunken(ua.UnfoldedADMM):
    PER_USER = ua.UnfoldedADMM.PER_USER | {"shrink": 0.9}

    def __init__(self, layers=3, floor=0.01, **options):
        super().__init__(layers, **options)
        self.floor = torch.nn.Parameter(torch.tensor(floor))

    def symbol_block(self, p, s, v):
        message = super().symbol_block(p, s, v)
        return message._replace(
            mean=v.shrink * message.mean, variance=message.variance + self.floor**2
        )


class HardCells(PlainUnfolding, name="hard cells"):
    def step(self, p, index):
        return super().step(p, index)._replace(project_cells=lambda z: cells.clip(z, p.cells))


class Signs(Codec):
    """The sign of each part, at the ADC's top level."""

    name = "signs"

    def __init__(self, bits=1):
        self.bits = bits

    def write(self, signal, symbols, link):
        return self.coded((torch.view_as_real(signal).flatten(1) < 0).long(), link)

    def read(self, side, reader, link):
        return self.coded(reader.take(torch.ones(1, self.payload_bits(link)).long()), link)

    def coded(self, signs, link):
        parts = (1 - 2 * signs) * link.adc_levels[:, -1:]
        signal = torch.view_as_complex(parts.unflatten(1, (-1, link.antennas, 2)))
        return Coded(0 * signs[:, 0], signs, torch.ones_like(signs), signal)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    config = compose("train", [*TINY, f"model._target_={__name__}.Shrunken", "model.layers=3"])
    return train(config, tmp_path_factory.mktemp("own")).parent / "checkpoints/last.ckpt"


def test_a_subclass_trains_saves_and_loads(trained, tmp_path):
    model, observation = ua.load(trained), draw().observe()
    assert type(model) is Shrunken
    assert model.floor != Shrunken().floor
    assert (model.layer_values()["shrink"][1:] != Shrunken().layer_values()["shrink"][1:]).all()
    ua.save(model.truncated(2), tmp_path / "cut.pt")
    assert_near(ua.load(tmp_path / "cut.pt")(observation).signal, model.trace(observation)[1], 1e-6)


def test_a_swapped_block_is_used_and_survives_a_file(tmp_path):
    observation = draw().observe()
    ua.save(HardCells(4), tmp_path / "model.pt")
    signal = ua.load(tmp_path / "model.pt")(observation).signal
    assert torch.equal(signal, HardCells(4)(observation).signal)
    assert not torch.allclose(signal, PlainUnfolding(4)(observation).signal, rtol=0.01, atol=0)


def test_a_command_needs_the_module_named_and_never_imports_it_itself(trained, tmp_path):
    script = """
import sys
from unfolded_admm import cli
run = ["evaluate", "experiment=depth", "drops=2", "study.adc_bits=[1]", f"checkpoint={sys.argv[1]}"]
try:
    cli.main(run)
except SystemExit:
    cli.main([*run, "imports=[tests.test_extending]"])
"""
    run = subprocess.run(
        [sys.executable, "-c", script, trained],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "holds 'class Shrunken'. Import the module" in run.stderr
    assert run.returncode == 0, run.stderr
    assert "results.csv" in run.stdout


def test_a_class_that_could_not_be_loaded_again_is_not_saved(tmp_path):
    class Positional(ua.UnfoldedADMM):
        def __init__(self, *arguments):
            super().__init__(*arguments)

    with pytest.raises(ValueError, match="Pass its arguments by name"):
        ua.save(Positional(2), tmp_path / "model.pt")
    with pytest.raises(ValueError, match="one of the package's estimators"):
        type("Mine", (PlainUnfolding,), {}, name="ep")


def test_an_own_codec_has_packets_that_no_other_codec_takes():
    class Twin(Signs):
        name = "twin"

    observation = draw().observe()[0, 0, 0]
    estimate, codec = ua.load("lmmse")(observation), ua.codec("signs", bits=1)
    packet = codec.encode(estimate, observation)
    assert len(packet) == 8 + 2 * 16 * 4 // 8
    decoded = codec.decode(packet, observation.link)
    assert torch.equal(decoded, codec(estimate, observation))
    assert torch.equal(decoded.imag < 0, estimate.signal.imag < 0)
    for other, message in (Twin(), "does not match"), (ua.codec("lloyd_max", 1), "user's own"):
        with pytest.raises(PacketError, match=message):
            other.decode(packet, observation.link)
    with pytest.raises(ValueError, match="write gave 128 bits"):
        Signs(0.5).encode(estimate, observation)
