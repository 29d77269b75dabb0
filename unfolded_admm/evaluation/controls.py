"""Control variates: how much stronger or weaker the drawn geometries are than on average.

Most of the scatter in an NMSE is the luck of the geometry, which costs almost nothing to draw.
A large pool of geometries shows how lucky a sample was, and `Ratio` takes that luck out.
"""

import numpy as np

from unfolded_admm.evaluation.statistics import CONTROL_POOL
from unfolded_admm.simulation.geometry import draw_geometry
from unfolded_admm.simulation.uplink import Simulator

_POOL_PARTS = 4  # drawn in turn, to keep the memory small


def geometry_controls(
    simulator: Simulator, weight: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Two variates [2, B] of mean zero, from the drops' importance weights [B].

    The weight goes as gain^-importance. So the first variate follows a weighted error at the noise
    level, and the second a weighted signal energy. Plain sampling has neither, and gets zeros.
    """
    if not simulator.importance or not getattr(simulator.channel, "uses_geometry", True):
        return np.zeros((2, len(weight)))
    size = len(weight) * CONTROL_POOL // _POOL_PARTS
    pool = np.concatenate(
        [
            draw_geometry(simulator.scenario, size, simulator.importance, rng).weight
            for _ in range(_POOL_PARTS)
        ]
    )
    powers = np.array([[1], [1 - 1 / simulator.importance]])
    unit = pool.min()
    return (weight / unit) ** powers / ((pool / unit) ** powers).mean(1, keepdims=True) - 1
