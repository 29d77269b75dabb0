"""A researcher's own channel estimator, with no edit to the package."""

import pytest
import torch

import unfolded_admm as ua
from tests.estimators.bursts import Burst, distance_db
from tests.estimators.cases import assert_near
from unfolded_admm.estimators import ChannelEstimate, ChannelEstimator, ExpectationPropagation
from unfolded_admm.estimators.link.channel import CHANNEL_ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class PerBin(ChannelEstimator, name="per bin"):
    """Least squares on each bin, with a learned ridge. Its state counts its calls."""

    def __init__(self, layers):
        super().__init__(layers)
        self.log_ridge = torch.nn.Parameter(torch.zeros(layers))

    def start(self, given, received, old):
        return self.update(given, received, old._replace(state=-1), None, -1)

    def update(self, given, received, old, v, layer):
        assert old.state == layer or (layer, old.state) == (-1, -1)
        x, r = received.symbols.transpose(1, 2), received.spectrum.transpose(1, 2)
        ridge = 0.1 * self.log_ridge[layer].exp() * torch.eye(x.shape[-1])
        response = torch.linalg.solve(x.mH @ x + ridge, x.mH @ r).mT
        return ChannelEstimate(response, 0 * old.error + 0.02 / (2 + layer), old.state + 1)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("kind", [ua.UnfoldedADMM, ExpectationPropagation])
def test_it_receives_a_burst_and_the_data_improve_it(kind, compiled):
    burst, model = Burst(symbols=20, adc_bits=3), kind(8, channel="per bin").requires_grad_(False)
    model.compiled, slot = compiled, ua.Slot(**burst.arguments)
    used = slot.frame.used
    first, last = (
        distance_db(m(slot).response[used].numpy(), burst.response[used])
        for m in (model.truncated(1), model)
    )
    assert last < first - 3
    assert burst.bit_error_rate(model(slot)) < 0.005


def test_its_parameters_get_a_gradient_and_survive_a_file(tmp_path):
    slot, model = ua.Slot(**Burst().arguments), ua.load("unfolded").truncated(3).requires_grad_()
    model.use_channel("per bin")
    model(slot).signal.abs().sum().backward()
    ridge = model.channel_estimator.log_ridge
    assert ridge.grad.count_nonzero() == 3
    ridge.data += 1
    ua.save(model, tmp_path / "model.pt")
    loaded = ua.load(tmp_path / "model.pt")
    assert type(loaded.channel_estimator) is PerBin
    assert_near(loaded(slot).llr, model(slot).llr, 1e-5)


def test_a_file_whose_estimator_is_not_imported_says_so(tmp_path, monkeypatch):
    ua.save(ua.UnfoldedADMM(2, channel="per bin"), tmp_path / "model.pt")
    monkeypatch.delitem(CHANNEL_ESTIMATORS, "per bin")
    with pytest.raises(ValueError, match=r"'per bin' is unknown.*first import the module"):
        ua.load(tmp_path / "model.pt")


def test_a_result_of_the_wrong_shape_names_the_right_one():
    class Transposed(PerBin):
        def start(self, given, received, old):
            return old._replace(response=old.response.mT)

    with pytest.raises(ValueError, match=r"\[B, M, N, K\] = \(1, 64, 4, 2\)"):
        ua.UnfoldedADMM(2, channel="Transposed")(ua.Slot(**Burst().arguments))
