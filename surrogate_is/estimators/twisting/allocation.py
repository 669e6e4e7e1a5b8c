"""How to divide the runs, and the weight, between twisted and plain sampling."""

import math

import numpy as np

from surrogate_is.estimators.twisting.draws import Draws
from surrogate_is.measures import EconomicCapital, Mean, VaR
from surrogate_is.measures.base import Measure
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

# A pilot is too rough to be trusted with starving either side.
_LEAST_SHARE = 0.1
# The density's bandwidth at the quantile, as a share of the tail. A pilot has few runs there.
_PILOT_BANDWIDTH = 0.6


def signed_parts(measure: Measure) -> list[tuple[int, Measure]]:
    """The terms of `measure` with their signs. Economic capital has two, and the rest one."""
    if isinstance(measure, EconomicCapital):
        return list(zip((1, -1), measure.parts, strict=True))
    return [(1, measure)]


def is_central(part: Measure) -> bool:
    """Whether `part` is the mean or the median, for which plain runs are the better ones."""
    return part in (Mean(), VaR(0.5))


def covariances(measure: Measure, pilot: Draws) -> tuple[Floats, Floats]:
    """The covariance of the errors in a measure's terms, for one twisted and for one plain run.

    Each has shape (t, t). With the terms' influence functions h and the likelihood ratio L, they
    are E[h h' L] - E[h] E[h]' and E[h h'] - E[h] E[h]', whose entries (27) is made of. Both come
    from the two kinds of pilot runs together. Twisted runs alone would never show the huge ratios
    that they leave unsampled, nor plain runs the tail.
    """
    sample = pilot.sample()
    distribution, columns = sample.distribution, []
    for sign, part in signed_parts(measure):
        if isinstance(part, Mean):
            influence = distribution.values
        elif isinstance(part, VaR):
            influence = part.influence(distribution, _PILOT_BANDWIDTH)
        else:
            influence = part.influence(distribution)
        columns.append(sign * influence[distribution.position])
    scores = np.array(columns)
    weights = sample.weights / sample.weights.sum()
    squared_mean = np.outer(scores @ weights, scores @ weights)
    twisted, plain = ((scores * w) @ scores.T for w in (weights * pilot.ratios, weights))
    return twisted - squared_mean, plain - squared_mean


def optimal_share(twisted: Floats, plain: Floats, weights: Floats) -> float:
    """The share of twisted runs with the least variance: each side's, by its deviation.

    For `covariances` T and P and weights w of shape (t,), it is a / (a + b), where a^2 = w' T w and
    b^2 = (1 - w)' P (1 - w). Section 5.1 has the case w = (1, 0).
    """
    first = math.sqrt(max(float(weights @ twisted @ weights), 0.0))
    second = math.sqrt(max(float((1 - weights) @ plain @ (1 - weights)), 0.0))
    share = first / (first + second) if first + second else 0.5
    return min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)


def optimal_weights(twisted: Floats, plain: Floats) -> Floats:
    """The weights of the twisted estimates that give the double estimator its least variance.

    `twisted` and `plain` are the `covariances` T and P, each divided by its share of the runs.
    Then (27) is w' T w + (1 - w)' P (1 - w), which is least at w = (T + P)^-1 P 1, of shape (t,).
    """
    total = twisted + plain
    # The variances differ by many orders of magnitude, so solve in terms of correlations.
    units = np.sqrt(np.diag(total).clip(min=TINY))
    inverse = np.linalg.pinv(total / np.outer(units, units)) / np.outer(units, units)
    # Each weight is taken as a distance from the end that it is near, where rounding is harmless.
    from_zero, from_one = inverse @ plain.sum(axis=1), inverse @ twisted.sum(axis=1)
    return np.where(np.diag(plain) > np.diag(twisted), 1 - from_one, from_zero)
