import numpy as np

from unfolded_admm.evaluation.points import Point
from unfolded_admm.evaluation.tally import Sample, Tally


def test_a_drop_in_which_no_user_is_heard_is_not_the_worst():
    tally = Tally(Point("benchmark", "qpsk", 1), {})
    sample = Sample(np.array([1.0, 0.0, 1.0]), np.ones(3), np.zeros((0, 3)))
    error = np.array([0.1, 1e-25, 0.01])
    tally.add(error, sample)
    tally.compare("ours", error, np.array([0.01, 0.0, 0.01]), sample)
    assert (round(tally.per_drop.worst), round(tally.worst_excess_db["ours"])) == (-10, 10)
