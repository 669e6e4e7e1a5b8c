"""The distribution that weighted values describe, and its weighted quantiles."""

import math

import numpy as np

from surrogate_is.utils.checks import Floats

# The tail past the largest value is judged by quantiles this factor apart in probability. Its index
# is kept from that of an exponential tail to short of an infinite mean, which has its own warning.
_TAIL_STEP = 4.0
_TAIL_INDICES = (0.01, 0.9)


def rounding_slack(tail_probability: float) -> float:
    """How far a sum of weights may pass `1 - level` and still count as equal to it."""
    return 1e-15 + 1e-10 * tail_probability


class WeightedDistribution:
    """Weighted values, with their mass accumulated from the upper tail.

    The weights are not rescaled. Whatever they lack of 1, or have in excess, falls on the lowest
    values, so noise in the body never reaches a tail measure.

    Attributes
    ----------
    values : ndarray of shape (m,)
        The distinct values, ascending.
    above : ndarray of shape (m,)
        The mass strictly above each of them.
    position : ndarray of shape (n,)
        Where each of the given values stands in `values`.
    """

    def __init__(self, values: Floats, weights: Floats) -> None:
        self.values, self.position = np.unique(values, return_inverse=True)
        self.masses = np.bincount(self.position, weights)
        self.above = np.append(np.cumsum(self.masses[:0:-1])[::-1], 0.0).clip(max=1.0)

    def locate(self, tail_probability: float) -> int:
        """Index of the lowest value that has at most `tail_probability` above it."""
        limit = tail_probability + rounding_slack(tail_probability)
        return min(int(np.searchsorted(-self.above, -limit)), len(self.values) - 1)

    def quantile(self, tail_probability: float) -> float:
        """The weighted quantile inf{y : the mass above y is at most `tail_probability`}."""
        return float(self.values[self.locate(tail_probability)])

    def exceedance(self, threshold: float) -> float:
        """The mass strictly above `threshold`."""
        index = int(np.searchsorted(self.values, threshold, side="right"))
        return float(self.above[index - 1]) if index else 1.0

    def from_median(self, function: Floats) -> Floats:
        """A function, given at `values`, less its value at the median."""
        return function - function[self.locate(0.5)]

    def correction(self, influence: Floats) -> float:
        """What the mean of an influence function, given at `values`, lacks to be unbiased."""
        return 0.0


def pareto_tail(distribution: WeightedDistribution, top: float, mass: float) -> tuple[float, float]:
    """This mass past `top` and its mean excess, if the tail goes on as it was going."""
    below = [distribution.quantile(min(mass * _TAIL_STEP**k, 1.0)) for k in (1, 2)]
    last, before = -np.diff([top, *below])
    if min(last, before) <= 0:
        return 0.0, 0.0
    # The mean excess of the generalised Pareto law that has these two gaps.
    index = float(np.clip(math.log(last / before, _TAIL_STEP), *_TAIL_INDICES))
    return mass, last * index / (1 - _TAIL_STEP**-index) / (1 - index)


def outlier_bound_and_range(
    distribution: WeightedDistribution, losses: Floats
) -> tuple[float, float]:
    """The loss below which a run is a harmless outlier, and the range by which it is set."""
    low, top = distribution.quantile(0.95), distribution.quantile(0.01)
    reach = float(top - low or np.ptp(losses) or 1.0)
    return low - reach, reach
