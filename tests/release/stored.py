"""The fixtures, and how to compare with them.

Commit 4007e8d, which is release 0.2.0, wrote all of `fixtures/`. They must never be written again:
when a test here fails, the package has broken a promise of `docs/contributing.md`.
"""

from pathlib import Path

import numpy as np

FIXTURES = Path(__file__).parent / "fixtures"


def stored(file, key):
    """The named arrays under `key`. They lie in one structured array, which saves room."""
    with np.load(FIXTURES / file) as archive:
        record = archive[key]
    return {name: record[name].copy() for name in record.dtype.names}


def arguments(file, key):
    """Those of an `Observation` or a `Slot`."""
    return {
        name: value.item() if value.ndim == 0 else value
        for name, value in stored(file, key).items()
    }


def field(result, path):
    """The array at a path such as "evidence.variance"."""
    for name in path.split("."):
        result = getattr(result, name)
    return result.numpy()


def assert_close(actual, expected, tolerance, name):
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype), name
    error, size = np.linalg.norm(actual - expected), np.linalg.norm(expected)
    assert error <= tolerance * size, f"{name} is off by {error:.2g}, and its norm is {size:.2g}"
