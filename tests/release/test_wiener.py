"""A stored model of version 3 keeps its numbers."""

from pathlib import Path

import numpy as np
import pytest

import unfolded_admm as ua

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("compiled", [False, True])
def test_it_gives_the_signal_that_it_gave(compiled):
    arguments = dict(np.load(FIXTURES / "wiener_v3.npz"))
    stored = arguments.pop("signal")
    signal = ua.load(FIXTURES / "wiener_v3.pt", compiled=compiled)(ua.Slot(**arguments)).signal
    assert np.linalg.norm(signal.numpy() - stored) < 1e-3 * np.linalg.norm(stored)
