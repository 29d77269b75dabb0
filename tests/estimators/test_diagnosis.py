import pytest
import torch

import unfolded_admm as ua
from benchmarks.mistakes import MISTAKES, trial
from unfolded_admm.simulation import Multipath, Simulator, SlotScenario, Stream


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_and_a_right_slot_is_left_alone(mistake):
    model = ua.load("unfolded", compiled=True)
    trials = [trial(model, mistake, Stream.of("validation", seed)) for seed in range(6)]
    assert not any(one["silently wrong"] for one in trials)
    if mistake == "none":
        assert not any(one["warned"] for one in trials)
    else:
        assert sum(one["named"] for one in trials) >= 5


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_on_a_narrow_band_at_a_low_snr_only_wrong_pilots_are_blamed():
    scenario = SlotScenario(
        users=2, antennas=4, array_rows=1, dft_size=24, data_subcarriers=24, prefix=4,
        pilot_subcarriers=0, pilot_positions=[2], constellation="16qam", adc_bits=2,
    )  # fmt: skip
    stream, model = Stream.of("validation", 0), ua.load("unfolded", compiled=True)
    drops = Simulator(scenario, Multipath(snr_db=0.0, last_delay=3.0)).draw_slots(40, stream)
    right = drops.observe()
    quarters = torch.from_numpy(stream.aside().rng.integers(4, size=right.frame.pilots.shape))
    wrong = ua.Slot(
        right.samples, pilots=right.frame.pilots * 1j**quarters, data=drops.data, prefix=4,
        adc_levels=right.adc_levels, noise_power=right.noise_power, constellation="16qam",
    )  # fmt: skip
    assert model(right).misfit.any(-1).sum() <= 2
    assert model(wrong).misfit.any(-1).sum() >= 30
