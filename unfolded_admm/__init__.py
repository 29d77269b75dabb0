"""Unfolded ADMM receivers for cell-free massive MIMO-OFDM with low-resolution ADCs."""

from importlib import import_module
from typing import Any

from unfolded_admm import losses
from unfolded_admm.captures.consistency.check import check_consistency
from unfolded_admm.detection import detect
from unfolded_admm.estimators import Radio, UnfoldedADMM
from unfolded_admm.fronthaul import codec
from unfolded_admm.phy.batching import collate
from unfolded_admm.phy.observation import Estimate, Observation
from unfolded_admm.phy.slot import Slot
from unfolded_admm.radios.learning import learn_radio
from unfolded_admm.storage.loading import load
from unfolded_admm.storage.models import save
from unfolded_admm.version import __version__

__all__ = [
    "Estimate",
    "Observation",
    "Radio",
    "Slot",
    "UnfoldedADMM",
    "__version__",
    "check_consistency",
    "codec",
    "collate",
    "detect",
    "learn_radio",
    "load",
    "losses",
    "save",
]


def __getattr__(name: str) -> Any:
    """`train` brings Lightning and Hydra with it, so it is imported when it is first used."""
    if name == "train":
        return import_module("unfolded_admm.training.call").train
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
