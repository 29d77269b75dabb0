import warnings

import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near, draw, nmse_db, rebuilt
from unfolded_admm.estimators.diagnostics.coverage import OutsideTrainingWarning
from unfolded_admm.estimators.unfolded import PARTS

PAPER = {"dft_size": 256, "data_subcarriers": 64, "pilot_subcarriers": 64}


@pytest.mark.parametrize(("constellation", "gain_db"), [("qpsk", 7), ("16qam", 6)])
def test_the_shipped_model_beats_the_classical_mode(constellation, gain_db):
    drops = draw(32, constellation=constellation, adc_bits=2, **PAPER)
    ours, classical = (ua.load(n)(drops.observe()).signal for n in ("unfolded", "classical"))
    assert nmse_db(ours, drops) < nmse_db(classical, drops) - gain_db


def test_gradients_match_finite_differences():
    drops = draw(2, adc_bits=1)
    observation = rebuilt(drops.observe(), double=True)
    model = ua.load("unfolded").truncated(3).double().requires_grad_()
    generator = torch.Generator().manual_seed(0)

    def loss():
        return (model(observation).signal - drops.signal).abs().square().sum().log()

    loss().backward()
    for weight in model.learned.parameters():
        step = 1e-6 * torch.randn(weight.shape, generator=generator, dtype=weight.dtype)
        with torch.no_grad():
            above = (weight.add_(step), loss())[1]
            below = (weight.sub_(2 * step), loss())[1]
            weight.add_(step)
        assert (weight.grad * step).sum().item() == pytest.approx(
            (above - below).item() / 2, rel=1e-3
        )


def test_a_truncated_model_gives_that_layer_of_the_trace():
    model, observation = ua.load("unfolded"), draw().observe()
    trace = model.trace(observation)
    assert_near(model.truncated(10)(observation).signal, trace[9], 1e-6)
    assert_near(model(observation).signal, trace[-1], 1e-6)
    with pytest.raises(ValueError, match="has 20"):
        model.truncated(21)


@pytest.mark.parametrize("part", PARTS)
def test_each_part_changes_the_output(part):
    full, reduced = ua.load("unfolded").truncated(4), ua.UnfoldedADMM(4, without=[part])
    observation = draw(adc_bits=1).observe()
    reduced.load_state_dict(full.state_dict())
    expected, actual = full(observation).signal, reduced(observation).signal
    assert actual.isfinite().all()
    assert (actual - expected).abs().max() > 1e-4 * expected.abs().max()


def test_an_observation_outside_the_training_gets_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ua.load("unfolded")(draw(**PAPER).observe())
    with pytest.warns(OutsideTrainingWarning, match="users = 40 is outside 1 to 16"):
        ua.load("unfolded")(draw(1, users=40).observe())


@pytest.mark.parametrize("options", [{"layers": 0}, {"hidden": 2.5}, {"without": ["magic"]}])
def test_a_wrong_option_is_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} is"):
        ua.UnfoldedADMM(**options)
