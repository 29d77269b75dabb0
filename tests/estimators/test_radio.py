import warnings

import pytest
import torch

import unfolded_admm as ua
from tests.small_slots import arguments, drawn
from unfolded_admm import metrics
from unfolded_admm.estimators import RadioWarning
from unfolded_admm.estimators.blocks import cells, radio
from unfolded_admm.estimators.blocks.messages import Message
from unfolded_admm.evaluation.true_radio import TrueRadio
from unfolded_admm.simulation import Scenario, Simulator, Stream

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def with_radio(part, name="unfolded", compiled=True):
    model = ua.load(name, compiled=compiled)
    model.radio = part and part.requires_grad_(False)
    return model


def errors(model, drops):
    return ((drops.on_data(model(drops.observe()).llr) > 0) != drops.bits).float().mean().item()


def test_the_codes_probability_and_the_samples_mean_are_those_of_monte_carlo():
    def one(value):
        return torch.tensor(value).view(1, 1, 1, 1)

    f = radio.Curve(one(4.0), one(0.1 + 0.1j), one(-0.9 + 0j), one(0.05j))
    prediction, edges = (
        Message(one(1.6 + 0.9j), one(0.02)),
        cells.Cells(one(1.3 + 0.9j), one(1.5 + 9j)),
    )
    z = prediction.mean + 0.02**0.5 * Stream.of("validation", 0).complex_normal(1, 1, 200_000, 1)
    u, (low, high) = torch.view_as_real(f(z)), map(torch.view_as_real, edges)
    inside = ((u > low) & (u < high)).all(-1)
    moved, rails = radio.linearised(edges, prediction, f)
    probability = cells.log_probability(moved, prediction).exp().item()
    assert probability == pytest.approx(inside.float().mean().item(), rel=0.15)
    ends = (torch.view_as_real((edge - prediction.mean) / 0.1) for edge in moved)
    mean = prediction.mean + 0.1 * torch.view_as_complex(cells.truncated_gaussian(*ends)[0])
    assert abs(radio.along_rails(mean, prediction.mean, rails) - z[inside].mean()) < 0.015


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("name", ["lmmse", "unfolded"])
def test_a_new_radio_is_the_data_sheet(name, bits):
    slot = drawn(adc_bits=bits, frequency_offset=0.1).observe()
    observation = Simulator(Scenario(adc_bits=bits)).draw(2, Stream.of("validation", 0)).observe()
    for given in slot, observation:
        plain = ua.load(name)(given).signal
        new = with_radio(ua.Radio(4, given.adc_levels), name, compiled=False)(given).signal
        assert (new - plain).norm() < 0.02 * plain.norm()


@pytest.mark.parametrize(
    "more",
    [{}, {"frequency_offset": 0.2, "dc_db": -5.0}, {"own_gain_controls": True, "interferers": 1}],
)
def test_told_its_cheap_radio_the_receiver_makes_far_fewer_errors(more):
    drops = drawn(
        4, snr_db=25, radio="cheap", adc_bits=4, antennas=6, constellation="64qam", **more
    )
    true = TrueRadio.of(drops.scenario)
    assert errors(with_radio(true), drops) < 0.6 * errors(with_radio(None), drops)
    assert errors(with_radio(true, "lmmse"), drops) < errors(with_radio(None, "lmmse"), drops)


def test_a_radio_helps_an_observation_too():
    scenario = Scenario(radio="cheap", adc_bits=4, snr_shift_db=20)
    drops = Simulator(scenario).draw(16, Stream.of("validation", 0))
    plain, told = (
        metrics.nmse_db(with_radio(part)(drops.observe()).signal, drops.signal)
        for part in (None, TrueRadio.of(scenario))
    )
    assert told < plain - 5


def test_a_radio_is_stored_cut_and_taken_off_again(tmp_path):
    slot = drawn(1).observe()
    model = with_radio(ua.Radio(4, slot.adc_levels))
    model.radio.image += 0.03
    ua.save(model.truncated(3), tmp_path / "model.pt")
    loaded = ua.load(tmp_path / "model.pt", compiled=True)
    assert torch.equal(loaded(slot).llr, model.truncated(3)(slot).llr)
    loaded.radio = None
    assert loaded.radio is None
    assert torch.equal(loaded(slot).llr, with_radio(None).truncated(3)(slot).llr)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"antennas": 2}, "has 4 antennas, but the input is from an array of 2"),
        ({"adc_bits": 2}, "an ADC of 8 levels, but .* of 4"),
        ({"adc_kind": "uniform"}, "from another ADC"),
    ],
)
def test_a_radio_refuses_another_array_or_adc(change, message):
    model = with_radio(ua.Radio(4, drawn(1, adc_bits=3).observe().adc_levels))
    with pytest.raises(ValueError, match=message):
        model(drawn(1, **{"adc_bits": 3} | change).observe())


def test_a_model_that_would_ignore_a_radio_refuses_it():
    with pytest.raises(ValueError, match="would ignore the likelihood 'radio'"):
        ua.load("classical").radio = ua.Radio(4, [-1, 1])
    with pytest.raises(ValueError, match=r"Pass a ua\.Radio"):
        ua.load("ep").radio = "cheap"


def test_a_subclass_keeps_its_own_use_of_the_names():
    class Own(ua.UnfoldedADMM):
        def __init__(self):
            super().__init__(1)
            self.radio, self.amplifiers = "usrp", torch.nn.Linear(1, 1)

    assert (Own().radio, type(Own().amplifiers)) == ("usrp", torch.nn.Linear)


def test_the_samples_loss_trains_a_radio_in_a_plain_loop():
    drops = drawn(4, snr_db=25, radio_image_db=-20.0, adc_bits=4)
    slot, model = drops.observe(), ua.load("unfolded", compiled=True)
    model.radio = ua.Radio(4, slot.adc_levels)
    optimiser = torch.optim.Adam([model.radio.image], 0.01)
    for _ in range(3):
        with torch.no_grad():
            estimate = model(slot)
        for _ in range(10):
            optimiser.zero_grad()
            ua.losses.samples(estimate, slot).backward()
            optimiser.step()
    true = TrueRadio.of(drops.scenario).image
    assert (model.radio.image - true).norm() < 0.25 * true.norm()


@pytest.mark.parametrize("quality", [None, "cheap"])
def test_only_a_cheap_radio_gets_the_hint(quality):
    drops = drawn(3, snr_db=20, radio=quality, adc_bits=3)
    for part, expected in (None, bool(quality)), (TrueRadio.of(drops.scenario), False):
        with warnings.catch_warnings(record=True, action="always") as said:
            with_radio(part)(ua.Slot(**arguments(drops)))
        hints = [str(w.message) for w in said if w.category is RadioWarning]
        assert bool(hints) == expected
        assert all("train.py recipe=radio" in text for text in hints)


def test_the_radio_scales_with_the_levels():
    drops = drawn(1, radio="cheap", adc_bits=3)
    model, given = with_radio(TrueRadio.of(drops.scenario)), arguments(drops)
    louder = given | {key: 1e4 * given[key] for key in ("samples", "adc_levels")}
    actual, expected = (model(ua.Slot(**own)).llr for own in (louder, given))
    assert (actual - expected).norm() < 1e-3 * expected.norm()


def test_noise_alone_gets_no_hint():
    with warnings.catch_warnings(record=True, action="always") as said:
        with_radio(None)(drawn(8, snr_db=-40, adc_bits=4).observe())
    assert not [w for w in said if w.category is RadioWarning]


def test_an_empty_batch_passes_a_radio():
    slot = drawn(1).observe()
    assert with_radio(ua.Radio(4, slot.adc_levels))(slot[:0]).llr.shape == (0, 1, 14, 64, 2, 4)
