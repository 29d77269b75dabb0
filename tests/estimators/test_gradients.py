import pytest
import torch

import unfolded_admm as ua
from tests.small_slots import arguments, drawn
from unfolded_admm.phy.constellations import constellation_named
from unfolded_admm.simulation import Scenario, Simulator, Stream

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def points():
    return constellation_named("16qam").standard_tensor(torch.zeros(1, dtype=torch.cdouble))


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("name", ["lmmse", "classical", "unfolded_plain", "ep", "unfolded"])
def test_pilots_and_points_get_finite_gradients(name, bits):
    drops, model = drawn(adc_bits=bits, interferers=1), ua.load(name)
    model = model.truncated(4) if hasattr(model, "truncated") else model
    given = arguments(drops)
    learned = {"pilots": given["pilots"].clone(), "constellation": points()}
    slot = ua.Slot(**given | {key: value.requires_grad_() for key, value in learned.items()})
    ua.losses.bits(model(slot), slot, drops.sent_bits).backward()
    for value in learned.values():
        assert value.grad.isfinite().all()
        assert value.grad.any()


def test_weights_get_finite_gradients_where_slots_stop_apart_and_only_some_meet_interference():
    quiet, loud = drawn(3), drawn(3, interferers=1)
    slot = ua.collate([quiet.observe(), loud.observe()])
    model = ua.load("unfolded").requires_grad_().train()
    sent_bits = torch.stack([quiet.sent_bits, loud.sent_bits])
    ua.losses.bits(model(slot), slot, sent_bits).backward()
    assert all(w.grad.isfinite().all() for w in model.parameters() if w.grad is not None)
    assert model.for_links.biases.grad.any()


def assert_the_slope_is_that_of_finite_differences(loss, tensors, tolerance):
    generator = torch.Generator().manual_seed(0)
    directions = [torch.randn(t.shape, dtype=t.dtype, generator=generator) for t in tensors]
    gradients = torch.autograd.grad(loss(), tensors)
    slope = sum((g.conj() * d).real.sum() for g, d in zip(gradients, directions, strict=True))
    values = []
    with torch.no_grad():
        for step in 1e-5, -2e-5:
            for tensor, direction in zip(tensors, directions, strict=True):
                tensor += step * direction
            values.append(loss().item())
    assert slope.item() == pytest.approx((values[0] - values[1]) / 2e-5, rel=tolerance)


def test_on_an_observation_the_weights_gradient_is_that_of_finite_differences():
    drops = Simulator(Scenario(adc_bits=2)).draw(2, Stream.of("validation", 0))
    given = drops.observe().map(lambda f, _: f.to(torch.cdouble) if f.is_complex() else f)
    model = ua.load("unfolded").truncated(3).double().requires_grad_()
    assert_the_slope_is_that_of_finite_differences(
        lambda: ua.losses.nmse(model(given), given, drops.signal),
        list(model.learned.parameters()),
        1e-3,
    )


@pytest.mark.parametrize("learned", ["weights", "pilots", "constellation"])
def test_on_a_slot_the_gradient_is_that_of_finite_differences(learned):
    drops, model = drawn(1), ua.load("unfolded").truncated(3).double()
    given = arguments(drops) | {"constellation": points(), "noise_power": drops.noise_power}
    if learned != "pilots":  # an estimated channel's prior is a constant to the gradient
        given["response"] = drops.response
    given |= {key: given[key].to(torch.cdouble) for key in ("samples", "pilots")}
    sounded = given["pilots"] != 0
    tensors = list(model.for_slots.parameters()) if learned == "weights" else [given[learned]]

    def loss():
        slot = ua.Slot(**given | {"pilots": given["pilots"] * sounded})
        return ua.losses.bits(model(slot), slot, drops.sent_bits)

    for tensor in tensors:
        tensor.requires_grad_()
    assert_the_slope_is_that_of_finite_differences(
        loss, tensors, 0.05 if learned == "pilots" else 1e-3
    )


def test_torch_compile_gives_the_models_result():
    model, slot = ua.load("unfolded").truncated(2), drawn(1).observe()
    assert torch.equal(torch.compile(model, backend="eager")(slot).llr, model(slot).llr)


def test_a_truncated_model_has_the_same_weights_frozen():
    model = ua.load("unfolded")
    model.learned.biases.requires_grad_()
    thawed = [name for name, w in model.truncated(6).named_parameters() if w.requires_grad]
    assert thawed == ["learned.biases"]
