import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import draw, rebuilt


@pytest.mark.parametrize("compiled", [False, True])
def test_new_samples_are_used_whether_set_or_copied_in(compiled):
    model, drops = ua.load("unfolded", compiled=compiled).truncated(2), draw()
    old, new = drops.observe(3), drops.observe(1)
    old.adc_levels, old.samples = new.adc_levels.numpy(), new.samples.numpy()
    assert torch.equal(model(old).signal, model(new).signal)
    old.samples.neg_()
    assert torch.equal(model(old).signal, model(rebuilt(new, samples=-new.samples)).signal)


def test_a_field_that_is_set_is_checked():
    observation = draw().observe()
    observation.noise_power = -3
    with pytest.raises(ValueError, match="noise_power is -3"):
        ua.load("lmmse")(observation)


@pytest.mark.filterwarnings("error")
def test_a_value_for_each_antenna_is_not_silently_a_batch():
    four = draw().observe()[:, 0, 0]
    noise = four.noise_power[0].expand(4)
    rebuilt(four, noise_power=noise)
    with pytest.warns(UserWarning, match="noise_power has as many entries as there are antennas"):
        rebuilt(four[0], noise_power=noise)


def test_a_tensor_in_its_place_is_named():
    for name in "benchmark", "lmmse", "unfolded":
        with pytest.raises(ValueError, match="a Slot or an Observation, not a Tensor"):
            ua.load(name, compiled=True)(draw().observe().samples)
