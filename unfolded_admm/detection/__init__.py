"""Detection at the central unit, from what crossed the fronthaul."""

from unfolded_admm.detection.calibration import Calibration, Calibrator
from unfolded_admm.detection.detectors import expectation_propagation, lmmse
from unfolded_admm.detection.network import Network, Statistics
from unfolded_admm.detection.reports import detect

__all__ = [
    "Calibration",
    "Calibrator",
    "Network",
    "Statistics",
    "detect",
    "expectation_propagation",
    "lmmse",
]
