"""What every estimator of version 0.1.0 gave. The fixtures must never be written again."""

from pathlib import Path

import numpy as np
import pytest

import unfolded_admm as ua

FIXTURES = Path(__file__).parent / "fixtures"
CASES = ["paper", "one_bit", "channel_error", "more_antennas", "no_pilots"]
SOURCES = {name: name for name in ("benchmark", "lmmse", "classical", "classical_tuned")}
SOURCES["ep"] = FIXTURES.parents[1] / "storage" / "fixtures" / "ep_v1.pt"
SOURCES["unfolded"] = FIXTURES / "unfolded_v1.pt"


def stored(prefix):
    with np.load(FIXTURES / "outputs_v1.npz") as file:
        return {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}


def outputs(estimate):
    fields = {"signal": estimate.signal, "symbols": estimate.symbols}
    if estimate.evidence is not None:
        fields |= {"evidence": estimate.evidence.signal, "variance": estimate.evidence.variance}
    return {name: value.numpy() for name, value in fields.items() if value is not None}


@pytest.mark.filterwarnings("ignore:This observation is outside")
@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("case", CASES)
def test_an_estimator_gives_what_it_gave(case, name):
    actual = outputs(ua.load(SOURCES[name])(ua.Observation(**stored(f"{case}/input/"))))
    expected = stored(f"{case}/{name}/")
    assert actual.keys() == expected.keys()
    for field, value in expected.items():
        assert (actual[field].shape, actual[field].dtype) == (value.shape, value.dtype)
        assert np.linalg.norm(actual[field] - value) <= 1e-4 * np.linalg.norm(value), field
