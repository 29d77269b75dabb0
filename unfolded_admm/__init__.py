"""Unfolded ADMM receivers for cell-free massive MIMO-OFDM with low-resolution ADCs."""

from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.version import __version__

__all__ = ["Estimate", "Observation", "__version__"]
