import pytest

import unfolded_admm as ua
from benchmarks.mistakes import MISTAKES, trial
from unfolded_admm.simulation import Stream


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_and_a_right_slot_is_left_alone(mistake):
    model = ua.load("unfolded", compiled=True)
    trials = [trial(model, mistake, Stream.of("validation", seed)) for seed in range(6)]
    assert not any(one["silently wrong"] for one in trials)
    if mistake == "none":
        assert not any(one["warned"] for one in trials)
    else:
        assert sum(one["named"] for one in trials) >= 5
