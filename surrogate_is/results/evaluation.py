"""From a sample to an estimate, for either tail."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from surrogate_is.checks import check_array, check_choice, check_probability
from surrogate_is.errors import RiskWarning
from surrogate_is.measures.base import Measure, check_measure
from surrogate_is.results.diagnostics import diagnose
from surrogate_is.results.estimate import Estimate
from surrogate_is.samples.sample import Sample

TAILS = ("upper", "lower")


def estimate_from(measure: Measure, sample: Sample, confidence: float, tail: str) -> Estimate:
    """Estimate `measure` from a sample whose losses are on the simulator's own scale."""
    upper_measure, sign = measure, 1
    if tail == "lower":
        upper_measure, sign = measure.mirrored()
        sample = replace(sample, losses=-sample.losses)
    failed = np.isnan(sample.losses)
    if failed.all():
        return Estimate(measure, np.nan, np.inf, -np.inf, np.inf, confidence)
    filled = sample.with_failures_at(float(np.nanmax(sample.losses))) if failed.any() else sample
    bounds = upper_measure.bounds(filled, confidence)
    bounds, doubts = diagnose(repr(measure), upper_measure, filled, bounds)
    if failed.any():
        low, high = upper_measure.ends_with_failures(sample, confidence)
        bounds = bounds._replace(low=min(low, bounds.low), high=max(high, bounds.high))
        doubts += (
            f"Runs failed: {failed.sum():,} of {len(sample):,}, standing for a probability of "
            f"{sample.weights[failed].sum():.2g}. Values count them as the worst loss seen, and "
            "intervals hold whatever they could have been, so an end may be infinite. To narrow "
            "them, find those runs' losses and tell them.",
        )
    # Adding zero turns a negated 0.0 back into 0.0.
    value, *ends = (float(sign * end + 0.0) for end in (bounds.value, bounds.low, bounds.high))
    error = float(bounds.standard_error)
    return Estimate(measure, value, error, min(ends), max(ends), confidence, doubts)


def announce(doubts: tuple[str, ...] | list[str]) -> None:
    """Raise each doubt as a warning, at the line of user code that called the caller."""
    for doubt in doubts:
        warnings.warn(doubt, RiskWarning, stacklevel=3)


def evaluate(
    measure: Measure,
    losses: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    confidence: float = 0.95,
    tail: str = "upper",
) -> Estimate:
    """Estimate a risk measure from your own independent sample.

    Parameters
    ----------
    measure : Measure
    losses : array-like of shape (n,)
    weights : array-like of shape (n,), optional
        Likelihood ratios: the true density over the one sampled from. They are not rescaled.
        Weights that add up to exactly 1 are taken as probabilities.
    confidence : float, default=0.95
    tail : {"upper", "lower"}, default="upper"
        Which end is the bad one.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import surrogate_is as sis
    >>> sis.evaluate(sis.VaR(0.9), range(1, 101)).value
    90.0
    """
    check_measure("measure", measure)
    confidence = check_probability("confidence", confidence)
    check_choice("tail", tail, TAILS)
    values = check_array("losses", losses, ndim=1)
    if len(values) < 2:
        raise ValueError("losses holds one value, which shows no error. Give at least two.")
    ratios = np.ones(len(values)) if weights is None else check_array("weights", weights, ndim=1)
    if len(ratios) != len(values):
        raise ValueError(
            f"weights has {len(ratios)} entries and losses {len(values)}. Give one per loss."
        )
    if ratios.min() < 0:
        raise ValueError(
            f"weights[{ratios.argmin()}] is {ratios.min():g}, but a likelihood ratio cannot be "
            "negative. If these are logarithms, pass np.exp(weights)."
        )
    if not ratios.any():
        raise ValueError("weights are all zero. Give likelihood ratios, or leave weights out.")
    # A run of weight zero counts as a draw, but its loss is impossible and must not be a quantile.
    possible = values[ratios > 0]
    values[ratios == 0] = possible.min() if tail == "upper" else possible.max()
    masses = ratios if abs(ratios.sum() - 1) < 1e-9 else ratios / len(ratios)
    estimate = estimate_from(measure, Sample.independent(values, masses), confidence, tail)
    announce(estimate.warnings)
    return estimate
