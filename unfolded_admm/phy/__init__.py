"""The physical layer: inputs, estimates, constellations, quantisers and OFDM."""

from unfolded_admm.phy.frame import Frame, PilotWarning
from unfolded_admm.phy.observation import Estimate, Evidence, Observation
from unfolded_admm.phy.report import Report
from unfolded_admm.phy.slot import Slot, SlotEstimate

__all__ = [
    "Estimate",
    "Evidence",
    "Frame",
    "Observation",
    "PilotWarning",
    "Report",
    "Slot",
    "SlotEstimate",
]
