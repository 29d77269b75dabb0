"""Unfolded ADMM receivers for cell-free massive MIMO-OFDM with low-resolution ADCs."""

from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.detection import detect
from unfolded_admm.estimators import UnfoldedADMM
from unfolded_admm.fronthaul import codec
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot
from unfolded_admm.storage.loading import load
from unfolded_admm.storage.models import save
from unfolded_admm.version import __version__

__all__ = [
    "Estimate",
    "Observation",
    "Slot",
    "UnfoldedADMM",
    "__version__",
    "check_consistency",
    "codec",
    "detect",
    "load",
    "save",
]
