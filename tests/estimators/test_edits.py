"""A kernel never stands in for a formula that has changed, or for a PyTorch that it cannot read."""

import ctypes
import json

import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw
from unfolded_admm.estimators import KernelWarning
from unfolded_admm.estimators.blocks import cells
from unfolded_admm.estimators.runtime import edits, exchange, ops


def test_the_kernels_follow_the_formulas():
    assert not edits.edited_files(), "See 'Changing an operation' in docs/contributing.md."


def test_a_patched_block_is_what_both_paths_run(monkeypatch):
    observation, clip = draw().observe(adc_bits=2), cells.clip
    before = ua.load("classical", compiled=True)(observation).signal
    with monkeypatch.context() as patch:
        patch.setattr(cells, "clip", lambda *arguments: 0.5 * clip(*arguments))
        with pytest.warns(KernelWarning, match="blocks/cells.py was edited"):
            found = ua.load("classical", compiled=True)(observation).signal
        assert_near(found, ua.load("classical")(observation).signal, 0.01)
    assert (found - before).norm() > 0.1 * before.norm()
    assert torch.equal(ua.load("classical", compiled=True)(observation).signal, before)


def test_an_edited_file_outdates_its_kernels_and_those_of_its_importers(tmp_path, monkeypatch):
    blocks = "unfolded_admm.estimators.blocks"
    (tmp_path / "old.json").write_text(json.dumps(edits.digests() | {f"{blocks}.symbols": "0"}))
    monkeypatch.setattr(edits, "DIGESTS", tmp_path / "old.json")
    found = edits.Edits()
    with pytest.warns(KernelWarning, match="blocks/symbols.py"):
        found.look()
    table = ops.kernels(found.outdated)
    assert table.llr is ops.REFERENCE.llr
    assert table.clip is not ops.REFERENCE.clip


@pytest.mark.parametrize("major", [None, 2])
def test_an_unknown_dlpack_table_leaves_the_kernels(major, monkeypatch):
    table = exchange._Table(major or 0, 0, None, 1, 1, 1, 1)
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    name = b"dlpack_exchange_api"
    capsule = major and new(("PyCapsule_New", ctypes.pythonapi))(
        ctypes.addressof(table), name, None
    )
    monkeypatch.setattr(torch.Tensor, "__dlpack_c_exchange_api__", capsule)
    monkeypatch.setattr(ops, "compiles", ops.compiles.__wrapped__)
    observation = draw().observe(adc_bits=2)
    with pytest.warns(KernelWarning, match="no DLPack table of version 1"):
        found = ua.load("ep", compiled=True)(observation).signal
    assert torch.equal(found, ua.load("ep")(observation).signal)
