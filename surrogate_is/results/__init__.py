"""Estimates and results, with their warnings and explanations."""

from surrogate_is.results.estimate import Estimate
from surrogate_is.results.evaluation import evaluate
from surrogate_is.results.result import Result

__all__ = ["Estimate", "Result", "evaluate"]
