"""The paper's three weighted quantiles, and the normalisation that settles a non-unique one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from surrogate_is.measures import VaR
from surrogate_is.samples.distribution import rounding_slack
from surrogate_is.samples.intervals import Bounds, quantile_bounds
from surrogate_is.samples.sample import Sample

KINDS = ("right", "left", "self-normalised")
# The law of the iterated logarithm needs a factor above 1, by however little.
_SAFETY = 1.1


@dataclass(frozen=True, repr=False)
class WeightedVaR(VaR):
    """VaR by one of the `KINDS` of weighted distribution function.

    "right" sums the weights above a loss (4.29), "left" those up to it (4.28), and
    "self-normalised" divides either by their total (4.25).

    Where no loss falls between two values and the level lies exactly in that gap, a sample's
    quantile jumps between them for ever. `settled` lowers the level by the largest error that the
    distribution function keeps making, so that the estimate converges to the lower value. That
    is sqrt(2 log log n) standard errors, and does the work of the normalisation in Theorem 4.2.
    """

    kind: str = "right"
    settled: bool = False

    def bounds(self, sample: Sample, confidence: float) -> Bounds:
        if self.kind == "self-normalised":
            sample = replace(sample, weights=sample.weights / sample.weights.sum())
        bounds = self._bounds_at(self.level, sample, confidence)
        if not self.settled:
            return bounds
        counted = (sample.losses > bounds.value) != (self.kind == "left")
        error = float(sample.means(1.0 * counted[:, None]).standard_errors[0])
        margin = _SAFETY * error * math.sqrt(2 * math.log(math.log(len(sample))))
        value = self._bounds_at(max(self.level - margin, self.level / 2), sample, confidence).value
        return bounds._replace(value=value, low=min(bounds.low, value))

    def __repr__(self) -> str:
        return repr(VaR(self.level))

    def _bounds_at(self, level: float, sample: Sample, confidence: float) -> Bounds:
        if self.kind != "left":
            return quantile_bounds(sample, 1 - level, confidence)
        # From the left is from the top of the negated losses, with a tie broken the other way.
        negated = replace(sample, losses=np.negative(sample.losses))
        value, error, low, high = quantile_bounds(
            negated, level - 2 * rounding_slack(level), confidence
        )
        return Bounds(-value, error, -high, -low if sample.weights.sum() >= level else math.inf)
