"""Detection at the central unit, from decoded signals and channels alone."""

from unfolded_admm.detection.calibration import Calibration, Calibrator
from unfolded_admm.detection.detectors import expectation_propagation, lmmse
from unfolded_admm.detection.network import Network, Statistics

__all__ = ["Calibration", "Calibrator", "Network", "Statistics", "expectation_propagation", "lmmse"]
