import numpy as np
import pytest
import torch

from unfolded_admm import metrics


def test_numpys_arrays_serve_as_well_as_tensors():
    truth = np.array([[1j, 1], [2, 2]])
    assert metrics.nmse_db(torch.tensor(truth + 0.1), truth, [3, 0]) == pytest.approx(-20)
    assert metrics.bit_errors(np.array([[2, -1, np.nan]]), [[1, 1, 0]]).tolist() == [2]
