"""A training with slots, which commit 4007e8d stopped after step 3 of 6, and then ended.

The fixtures must never be written again, nor may the overrides change.
"""

import lzma

import torch

import unfolded_admm as ua
from tests.release.stored import FIXTURES
from unfolded_admm import cli

OVERRIDES = [
    "model.layers=3",
    "model.hidden=2",
    "steps=6",
    "batch=2",
    "validation_batches=1",
    "validate_every=3",
    "compiled=false",
    "scenario.dft_size=16",
    "scenario.data_subcarriers=4",
    "scenario.pilot_subcarriers=4",
    "scenario.antennas=2",
    "scenario.users=2",
    "slots.every=1",
    "slots.batch=1",
    "slots.validation_batches=1",
    "slots.mix.nr_slot.weight=0",
    "slots.mix.paper_slot.weight=0",
    "slots.mix.small_slot.scenario.antennas.weights=[0,0,1,0,0]",
]


def test_the_same_command_ends_the_run_where_the_release_did(tmp_path, capsys, as_released):
    last = tmp_path / "checkpoints" / "last.ckpt"
    last.parent.mkdir()
    last.write_bytes(lzma.decompress((FIXTURES / "stopped.ckpt.xz").read_bytes()))
    stopped = ua.load(last).state_dict()

    cli.main(["train", *OVERRIDES, f"output_dir={tmp_path}"])

    assert "after step 3 of 6" in capsys.readouterr().out
    assert torch.load(last, weights_only=True)["global_step"] == 6
    ua.load(tmp_path / "model.pt")
    ended, expected = (ua.load(path).state_dict() for path in (last, FIXTURES / "ended.pt"))
    assert ended.keys() == expected.keys()
    for name, weight in expected.items():
        # Three steps move a weight little, so the error is judged against that move.
        move = (weight - stopped[name]).norm()
        assert (ended[name] - weight).norm() <= 0.02 * move + 5e-5, name
