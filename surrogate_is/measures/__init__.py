"""Risk measures, and their estimates and intervals from a weighted sample."""

from surrogate_is.measures.conditional import TailExpectation, TailProbability
from surrogate_is.measures.distortions import (
    Distortion,
    DualPower,
    ExpectedShortfall,
    GlueVaR,
    Mean,
    PowerTail,
    ProportionalHazard,
    RangeVaR,
    Wang,
)
from surrogate_is.measures.estimate import Estimate
from surrogate_is.measures.evaluation import evaluate
from surrogate_is.measures.quantiles import EconomicCapital, VaR
from surrogate_is.measures.result import Result

__all__ = [
    "Distortion",
    "DualPower",
    "EconomicCapital",
    "Estimate",
    "ExpectedShortfall",
    "GlueVaR",
    "Mean",
    "PowerTail",
    "ProportionalHazard",
    "RangeVaR",
    "Result",
    "TailExpectation",
    "TailProbability",
    "VaR",
    "Wang",
    "evaluate",
]
