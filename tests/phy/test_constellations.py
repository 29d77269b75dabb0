import numpy as np
import pytest
import torch

from unfolded_admm.phy.constellations import NAMES, constellation_named


@pytest.mark.parametrize("name", NAMES)
def test_mean_is_zero_and_power_is_one(name):
    points = np.array(constellation_named(name).points)
    assert abs(points.mean()) < 1e-12
    assert np.mean(abs(points) ** 2) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "bits", "spacing", "separable"),
    [
        ("bpsk", 1, 2, True),
        ("qpsk", 2, 2 / np.sqrt(2), True),
        ("8psk", 3, 2 * np.sin(np.pi / 8), False),
        ("16psk", 4, 2 * np.sin(np.pi / 16), False),
        ("16qam", 4, 2 / np.sqrt(10), True),
        ("64qam", 6, 2 / np.sqrt(42), True),
        ("256qam", 8, 2 / np.sqrt(170), True),
    ],
)
def test_neighbours_lie_at_the_textbook_distance_and_differ_in_one_bit(
    name, bits, spacing, separable
):
    constellation = constellation_named(name)
    points = np.array(constellation.points)
    assert (constellation.bits, len(points), constellation.separable) == (bits, 2**bits, separable)
    distance = abs(points[:, None] - points) + np.diag(np.full(len(points), np.inf))
    np.testing.assert_allclose(distance.min(1), spacing, atol=1e-12)
    first, second = np.nonzero(distance < spacing + 1e-9)
    assert (np.bitwise_count(first ^ second) == 1).all()


def test_levels_list_each_value_of_a_part_once():
    assert constellation_named("16qam").real_levels == pytest.approx(np.r_[-3:4:2] / np.sqrt(10))
    assert constellation_named("8psk").imag_levels == pytest.approx(
        [-1, -(0.5**0.5), 0, 0.5**0.5, 1]
    )
    assert constellation_named("bpsk").imag_levels == (0,)


def test_points_follow_the_precision_of_their_peer():
    qpsk = constellation_named("qpsk")
    assert qpsk.tensor(torch.zeros(1, dtype=torch.float64)).dtype == torch.complex128
    assert qpsk.tensor(torch.zeros(1, dtype=torch.complex64)).dtype == torch.complex64


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("16QAM", "16qam"),
        ("16-QAM", "16qam"),
        ("qam16", "16qam"),
        ("4QAM", "qpsk"),
        ("PSK 2", "bpsk"),
    ],
)
def test_common_spellings_are_understood(spelling, name):
    assert constellation_named(spelling).name == name


def test_an_unknown_name_gets_the_choices():
    with pytest.raises(ValueError, match=r"'32qam' is unknown.*16qam"):
        constellation_named("32qam")
