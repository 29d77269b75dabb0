import itertools

import pytest
import torch

from unfolded_admm.simulation.streams import SPLITS, Stream


def test_no_two_splits_seeds_or_positions_share_a_value():
    positions = [(), (0,), (1,), (0, 0), (0, 1), (1, 0)]
    keys = list(itertools.product(SPLITS, range(3), positions))
    values = {
        value
        for split, seed, position in keys
        for value in Stream.of(split, seed, *position).rng.integers(2**62, size=50)
    }
    assert len(values) == 50 * len(keys)


def test_the_same_key_gives_the_same_values():
    first, second = (Stream.of("train", 5, 2).complex_normal(8) for _ in range(2))
    assert torch.equal(first, second)


def test_complex_normal_values_are_circular_with_unit_power():
    values = Stream.of("test", 0).complex_normal(100_000)
    assert values.abs().square().mean() == pytest.approx(1, abs=0.01)
    assert values.abs().pow(4).mean() == pytest.approx(2, abs=0.05)
    assert values.square().mean().abs() < 0.015


@pytest.mark.parametrize(
    ("split", "seed", "message"), [("dev", 0, "'dev' is unknown"), ("test", -1, "seed is -1")]
)
def test_a_bad_key_is_refused(split, seed, message):
    with pytest.raises(ValueError, match=message):
        Stream.of(split, seed)
