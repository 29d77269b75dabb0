import math
from types import SimpleNamespace

import pytest
import torch

from unfolded_admm.metrics import nmse_db
from unfolded_admm.training.loss import layered_loss, mean_error
from unfolded_admm.training.validation import summarise


def test_earlier_layers_share_their_weight():
    lmmse = torch.tensor([[1.0], [100.0]])
    errors = torch.tensor([3.0, 1.0, -2.0]).exp()[:, None, None] * lmmse
    assert layered_loss(errors, lmmse, 0).item() == pytest.approx(-2)
    assert layered_loss(errors, lmmse, 0.25).item() == pytest.approx((-2 + 0.25 * 2) / 1.25)
    assert layered_loss(errors[-1:], lmmse, 0.25).item() == pytest.approx(-2)


def test_half_the_loss_compares_the_sums_of_errors():
    # The drops' log ratios cancel, and the sums are 17 and 8.
    loss = layered_loss(torch.tensor([[[16.0], [1.0]]]), torch.tensor([[4.0], [4.0]]), 0)
    assert loss.item() == pytest.approx(math.log(17 / 8) / 2)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e6])
def test_the_error_is_free_of_units_and_never_zero(unit):
    observation = SimpleNamespace(adc_levels=unit * torch.tensor([-2.0, 2.0]))
    signal = unit * torch.ones(1, 1, 1, 3, 2, dtype=torch.complex64)
    assert mean_error(signal * (1 + 1j), signal, observation).item() == pytest.approx(0.25)
    assert math.isfinite(mean_error(signal, signal, observation).log().item())


def test_validation_nmse_uses_the_importance_weights():
    signal = torch.ones(2, 1, 1, 4, 1, dtype=torch.complex64)
    weight = torch.tensor([1.0, 9.0], dtype=torch.float64)
    estimate = signal * torch.tensor([0.0, 1.0]).view(2, 1, 1, 1, 1)
    assert nmse_db(estimate, signal, weight) == pytest.approx(-10)


def test_scores_are_averaged_by_part_and_the_worst_is_kept():
    rows = [("a", {"loss": 1, "worst": 5}), ("a", {"loss": 3, "worst": 1})]
    assert summarise([*rows, ("b", {"loss": 8, "worst": 0})]) == {
        "validation": {"loss": 4, "worst": 5},
        "validation_a": {"loss": 2, "worst": 5},
        "validation_b": {"loss": 8, "worst": 0},
    }
