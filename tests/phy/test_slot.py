import warnings

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.estimators.bursts import USED, Burst
from unfolded_admm.phy import PilotWarning

GOOD = Burst(symbols=6).arguments
SAMPLES, PILOTS, DATA, LEVELS = (GOOD[key] for key in ("samples", "pilots", "data", "adc_levels"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": SAMPLES[0]}, r"samples has shape \(64, 4\) but needs \[..., S, M, N\]"),
        ({"samples": np.tile(SAMPLES, (1, 2, 1))[:, :80]}, r"pass samples\[..., 16:, :\]"),
        ({"samples": 1.3 * SAMPLES}, "none of adc_levels"),
        ({"samples": np.nan * SAMPLES}, "samples holds"),
        ({"pilots": PILOTS[:5]}, r"pilots has shape \(5, 64, 2\)"),
        ({"pilots": np.stack([PILOTS] * 3)}, "sets the sizes and the batch axes"),
        ({"pilots": np.fft.fftshift(PILOTS, 1)}, "which data marks"),
        ({"pilots": PILOTS * [1, 0]}, "zero everywhere for user 1"),
        ({"data": DATA[0]}, r"bool mask \[6, 64\]"),
        ({"data": 2 * DATA}, "bool mask"),
        ({"data": DATA & False}, "false everywhere"),
        ({"adc_levels": LEVELS[::-1]}, "ascending"),
        ({"adc_levels": np.stack([LEVELS] * 3)}, r"adc_levels has shape \(3, 4\)"),
        ({"adc_thresholds": [0.0]}, "adc_thresholds has 1 values"),
        ({"constellation": "qspk"}, "'qspk' is unknown"),
        ({"constellation": [1, 1]}, "constellation is"),
        ({"constellation": ["qpsk"] * 3}, "3 entries, but pilots has 2 users"),
        ({"prefix": -1}, "prefix is -1"),
        ({"prefix": 64}, "prefix gives the delays"),
        ({"delays": (5, 2)}, "delays gives"),
        ({"delays": 5}, "delays gives"),
        ({"delays": (0, 2.3e-6)}, "looks like seconds"),
        ({"starts": [0, 80]}, "Pass 6 ascending whole numbers"),
        ({"starts": 80 * np.arange(6)[::-1]}, "ascending"),
        ({"noise_power": -20}, "in dB"),
        ({"noise_power": [1, 2]}, r"noise_power has shape \(2,\)"),
        ({"noise_power": 1, "input_power": 0.5}, "not above noise_power"),
        ({"response": np.ones((64, 4, 3))}, "response has shape"),
        ({"taps": np.ones((65, 4, 2))}, "65 taps"),
        ({"taps": np.ones((1, 4, 2)), "response": np.ones((64, 4, 2))}, "channel once"),
    ],
)
def test_a_wrong_argument_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        ua.Slot(**GOOD | changes)


@pytest.mark.parametrize("pattern", ["turns", "symbol", "bins"])
def test_pilots_that_suffice_get_no_warning(pattern):
    with warnings.catch_warnings(action="error"):
        ua.Slot(**Burst(pattern=pattern).arguments)


def test_the_same_pilots_for_all_users_get_a_warning_unless_the_channel_is_known():
    same = GOOD | {"pilots": np.repeat(PILOTS[..., :1], 2, -1)}
    with pytest.warns(PilotWarning, match="cannot tell the users apart.* 50% .* users .0, 1."):
        ua.Slot(**same)
    with warnings.catch_warnings(action="error"):
        ua.Slot(**same, taps=np.ones((1, 4, 2)))


def test_pilots_too_sparse_for_the_delays_get_a_warning_until_those_are_narrowed():
    sparse = GOOD | {"pilots": PILOTS * np.isin(np.arange(64), USED[::7] % 64)[:, None]}
    with pytest.warns(PilotWarning, match="cannot tell the delays"):
        ua.Slot(**sparse)
    with warnings.catch_warnings(action="error"):
        ua.Slot(**sparse, delays=(0, 4))


def test_a_slot_cannot_be_changed():
    pilots = torch.from_numpy(PILOTS).to(torch.complex64)
    slot = ua.Slot(**GOOD | {"pilots": pilots})
    pilots.zero_()
    assert slot.frame.pilots.any()
    with pytest.raises(AttributeError, match="samples is fixed"):
        slot.samples = 0 * slot.samples
    with pytest.raises(AttributeError):
        slot.frame.prefix = 3


def test_values_as_an_npz_file_holds_them_are_taken():
    slot = ua.Slot(**{key: np.asarray(value) for key, value in GOOD.items()} | {"data": 1.0 * DATA})
    assert (slot.frame.prefix, slot.frame.constellation, slot.frame.delays) == (16, "qpsk", (0, 16))
    assert slot.frame.starts.tolist() == [0, 80, 160, 240, 320, 400]


def test_each_antenna_may_have_its_own_levels():
    gains = np.array([1.0, 2.0, 3.0, 4.0])
    own = ua.Slot(**GOOD | {"samples": SAMPLES * gains, "adc_levels": np.outer(gains, LEVELS)})
    assert torch.equal(own.cells, ua.Slot(**GOOD).cells)


def test_indexing_selects_along_the_batch_axes():
    slot = ua.Slot(**GOOD | {"samples": np.stack([SAMPLES, -SAMPLES]), "noise_power": [[1], [2]]})
    assert slot[1].batch_shape == ()
    assert slot[1].noise_power.tolist() == [2] * 4
    assert torch.equal(slot[1:][0].samples, -slot[0].samples)
