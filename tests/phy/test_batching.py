import pytest
import torch
from torch.utils.data import DataLoader

import unfolded_admm as ua
from tests.small_slots import drawn
from unfolded_admm.simulation import Scenario, Simulator, Stream


def observations():
    return Simulator(Scenario(symbols=2)).draw(4, Stream.of("validation", 0)).observe()


@pytest.mark.parametrize("whole", [observations, lambda: drawn(4).observe()])
def test_a_loaders_batch_is_received_as_its_items_are(whole):
    whole, model = whole(), ua.load("unfolded").truncated(2)
    items = [{"pair": (whole[index, 0], index)} for index in range(4)]
    given, numbers = next(iter(DataLoader(items, 4, collate_fn=ua.collate)))["pair"]
    assert (len(given), numbers.tolist()) == (4, [0, 1, 2, 3])
    expected = model(whole).signal[:, 0]
    assert (model(given).signal - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"antennas": 2}, "shape of samples"),
        ({"adc_bits": 3}, "shape of adc_levels"),
        ({"constellation": "qpsk"}, "constellation"),
        ({"data_subcarriers": 24}, "data"),
    ],
)
def test_items_that_differ_are_named(change, name):
    with pytest.raises(ValueError, match=f"Items 0 and 1 of the batch differ in their {name}"):
        ua.collate([drawn(1).observe()[0, 0], drawn(1, **change).observe()[0, 0]])


def test_a_slot_without_a_known_offset_joins_one_with_it():
    slots = [drawn(1, known_frequency_offset=f).observe()[0, 0] for f in (0.0, 0.5)]
    assert torch.equal(ua.collate(slots).frequency_offset, torch.tensor([0.0, 0.5]))


def test_a_model_a_slot_and_an_estimate_print_a_few_lines():
    model, slot = ua.load("unfolded"), drawn().observe()
    for shown in model, slot, model.truncated(1)(slot), observations():
        assert len(repr(shown).splitlines()) <= 6
        assert len(repr(shown)) < 500
