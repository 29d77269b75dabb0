import os
import pickle
import random
import re
import zipfile
from functools import partial

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from unfolded_admm.estimators.base import NAMES
from unfolded_admm.estimators.diagnostics.coverage import coverage
from unfolded_admm.estimators.ep import ExpectationPropagation
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator


@pytest.fixture(scope="module")
def observation():
    scenario = Scenario(dft_size=16, data_subcarriers=4, pilot_subcarriers=4)
    return Simulator(scenario).draw(2, Stream.of("test", 0)).observe()


@pytest.fixture
def path(tmp_path, observation):
    model = ua.UnfoldedADMM(layers=2)
    model.trained_on = coverage(observation)
    ua.save(model, tmp_path / "model.pt")
    return tmp_path / "model.pt"


def disturbed(model):
    generator = torch.Generator().manual_seed(0)
    for weight in model.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=generator)
    return model


@pytest.mark.filterwarnings("ignore:This observation is outside")
@pytest.mark.parametrize(
    "make",
    [
        *(partial(ua.load, name) for name in NAMES),
        lambda: ua.UnfoldedADMM.classical(layers=3, rho=np.float64(2.5)),
        lambda: ExpectationPropagation(iterations=2, signal_damping=np.float64(0.7)),
        lambda: disturbed(ua.UnfoldedADMM(layers=3)).truncated(2),
        lambda: disturbed(ua.UnfoldedADMM(layers=2).double()),
    ],
)
def test_a_saved_estimator_gives_the_same_estimate(make, observation, tmp_path):
    estimator, path = make().eval(), tmp_path / "new" / "model.pt"
    ua.save(estimator, path)
    loaded = ua.load(path)
    assert torch.equal(loaded(observation).signal, estimator(observation).signal)
    torch.testing.assert_close(loaded.state_dict(), estimator.state_dict(), rtol=0, atol=0)
    assert not loaded.training
    assert not loaded(observation).signal.requires_grad
    assert torch.load(path, weights_only=True)["version"] == 4
    assert b"unfolded_admm" not in path.read_bytes()


def test_what_a_model_was_trained_on_is_kept(path, observation):
    assert ua.load(str(path)).trained_on == coverage(observation)


def test_compiled_is_a_choice_of_the_reader(path):
    ua.save(ua.load(path, compiled=True), path)
    assert (ua.load(path).compiled, ua.load(path, compiled=True).compiled) == (False, True)


def test_loading_leaves_the_global_random_state_alone(path):
    before = torch.get_rng_state()
    ua.load(path)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("source", ["unfoldd", "", ".", "a\0b", None, 3])
def test_an_unknown_name_lists_the_known_ones(source):
    with pytest.raises(ValueError, match="Choose from benchmark, lmmse, classical"):
        ua.load(source)


def test_a_failed_save_keeps_the_old_file(path):
    before, model = path.read_bytes(), ua.UnfoldedADMM(layers=2)
    next(model.parameters()).data.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        ua.save(model, path)
    with pytest.raises(ValueError, match="Identity"):
        ua.save(torch.nn.Identity(), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kept", [0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, kept):
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        ua.load(path)


def test_a_changed_byte_is_refused_or_harmless(path):
    content, weights, rng = path.read_bytes(), ua.load(path).state_dict(), random.Random(0)
    refused = 0
    for _ in range(300):
        damaged = bytearray(content)
        damaged[rng.randrange(len(content))] ^= rng.randrange(1, 256)
        path.write_bytes(damaged)
        try:
            loaded = ua.load(path)
        except ValueError:
            refused += 1
        else:
            torch.testing.assert_close(loaded.state_dict(), weights, rtol=0, atol=0)
    assert refused > 150


def test_a_damaged_attribute_that_no_checksum_covers_changes_no_weight(path):
    weights, content = ua.load(path).state_dict(), bytearray(path.read_bytes())
    for entry in re.finditer(rb"PK\x01\x02.{42}archive/data/\d", bytes(content), re.DOTALL):
        content[entry.start() + 38] |= 0x10  # marks the member as a directory
    assert content != path.read_bytes()
    path.write_bytes(content)
    torch.testing.assert_close(ua.load(path).state_dict(), weights, rtol=0, atol=0)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: None,
        lambda file: file.write(b"some text"),
        lambda file: np.savez(file, samples=np.ones(3)),
        lambda file: torch.save(torch.ones(3), file),
        lambda file: torch.save({"state_dict": {}, "pytorch-lightning_version": "2.6"}, file),
        lambda file: torch.save({"unfolded_admm": [1]}, file),
    ],
)
def test_a_foreign_file_is_refused(path, write):
    with path.open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="not an unfolded-admm model"):
        ua.load(path)


@pytest.mark.parametrize(("dump", "message"), [(torch.save, "run code"), (pickle.dump, "not an")])
def test_pickled_code_is_refused_and_not_run(path, dump, message):
    witness = path.with_name("witness")

    class MakesADirectory:
        def __reduce__(self):
            return os.mkdir, (str(witness),)

    record = torch.load(path, weights_only=True)
    with path.open("wb") as file:
        dump(record | {"trained_on": MakesADirectory()}, file)
    with pytest.raises(ValueError, match=message):
        ua.load(path)
    assert not witness.exists()


def test_a_small_file_that_inflates_is_refused(path):
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data/large", bytes(2**26))
    assert path.stat().st_size < 2**17
    with pytest.raises(ValueError, match="at most 64 MiB"):
        ua.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "version 5, newer .* Upgrade"),
        ({"version": "1"}, "not an unfolded-admm model"),
        ({"estimator": "os.system"}, "does not describe a model"),
        ({"architecture": {"layers": 10**9}}, "at most 1000"),
        ({"architecture": {"layers": 3}}, "size mismatch"),
        ({"architecture": {"colour": "red"}}, "colour"),
        ({"weights": {}}, "Missing key"),
        ({"weights": None}, "does not describe a model"),
        ({"trained_on": {"constellations": ["qpsk"]}}, "adc_levels"),
    ],
)
def test_a_record_that_cannot_be_built_is_refused(path, change, message):
    torch.save(torch.load(path, weights_only=True) | change, path)
    with pytest.raises(ValueError, match=message):
        ua.load(path)


def test_a_newer_checkpoint_says_so(path):
    torch.save({"unfolded_admm": {"format": "unfolded-admm checkpoint", "version": 3}}, path)
    with pytest.raises(ValueError, match="version 3, newer"):
        ua.load(path)
