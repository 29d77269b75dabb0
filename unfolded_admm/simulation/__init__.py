"""Simulated uplinks, with their truth."""

from unfolded_admm.simulation.channels import Multipath, Rayleigh, SalehValenzuela
from unfolded_admm.simulation.scenario import Scenario, SlotScenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator

__all__ = [
    "Multipath",
    "Rayleigh",
    "SalehValenzuela",
    "Scenario",
    "Simulator",
    "SlotScenario",
    "Stream",
]
