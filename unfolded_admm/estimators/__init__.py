"""Estimators: from an access point's quantised samples to its clean signal."""

from unfolded_admm.estimators.admm import ClassicalADMM, PlainUnfolding, TunedADMM
from unfolded_admm.estimators.base import Estimator
from unfolded_admm.estimators.benchmark import Benchmark
from unfolded_admm.estimators.diagnostics.coverage import OutsideTrainingWarning
from unfolded_admm.estimators.diagnostics.hint import RadioWarning
from unfolded_admm.estimators.diagnostics.misfit import ModelMismatchWarning
from unfolded_admm.estimators.ep import ExpectationPropagation
from unfolded_admm.estimators.legacy.modules import keep_old_paths
from unfolded_admm.estimators.link.channel import ChannelEstimator
from unfolded_admm.estimators.link.estimate import ChannelEstimate
from unfolded_admm.estimators.lmmse import BussgangLMMSE
from unfolded_admm.estimators.parts.likelihood import Likelihood
from unfolded_admm.estimators.parts.link import TrackedLink
from unfolded_admm.estimators.parts.prior import Prior
from unfolded_admm.estimators.parts.radio import Radio
from unfolded_admm.estimators.runtime.edits import KernelWarning
from unfolded_admm.estimators.unfolded import UnfoldedADMM

keep_old_paths()

__all__ = [
    "Benchmark",
    "BussgangLMMSE",
    "ChannelEstimate",
    "ChannelEstimator",
    "ClassicalADMM",
    "Estimator",
    "ExpectationPropagation",
    "KernelWarning",
    "Likelihood",
    "ModelMismatchWarning",
    "OutsideTrainingWarning",
    "PlainUnfolding",
    "Prior",
    "Radio",
    "RadioWarning",
    "TrackedLink",
    "TunedADMM",
    "UnfoldedADMM",
]
