"""The weight that a measure gives to each run, and means under it with their errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from surrogate_is.measures.base import Measure
from surrogate_is.measures.conditional import TailProbability
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.samples.difference import Means
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats, Integers

# Half-widths of bands of levels to try, in log odds.
_BLURS = np.geomspace(0.01, 0.7, 12)
# With so many runs a jump needs no band, and it takes so many to show a slope and an error.
_ENOUGH_RUNS, _LEAST_RUNS = 10, 5


@dataclass(frozen=True, eq=False)
class Weighting:
    """Shares of the runs that add up to 1, under which the mean loss is `value` +- `error`.

    `is_blurred` says that a jump in the distortion was spread over a band of levels.
    """

    measure: Measure
    sample: Sample
    shares: Floats
    value: float
    error: float
    is_blurred: bool = False

    @classmethod
    def of(cls, measure: Measure, sample: Sample) -> "Weighting":
        """A distortion's own weighting, or for other measures that of their tail event."""
        whole, sample = sample, sample.runs_alone()
        if not isinstance(measure, DistortionMeasure):
            shares = sample.weights * in_event(measure, whole.distribution, sample.losses)
            if not shares.any():
                raise ValueError(
                    "No run lies beyond the threshold, so there is nothing to explain."
                )
            mean = shares @ sample.losses / shares.sum()
            return cls(measure, sample, shares / shares.sum(), mean, 0.0)
        value, error, *_ = measure.bounds(whole, 0.95)
        error = 0.0 if whole.is_census else error
        shares = _per_run(measure.mixture(sample.distribution), sample)
        if whole.is_census or not measure.may_jump or _count(shares) >= _ENOUGH_RUNS:
            return cls(measure, sample, shares, value, error)
        # A jump in g picks out one run, so it is spread over the band that holds most runs.
        shares = max(_blurred(measure, sample), key=_count)
        return cls(measure, sample, shares, value, error, is_blurred=True)

    @property
    def runs(self) -> float:
        """Their effective number."""
        return _count(self.shares)

    def means(self, columns_at: Callable[[Integers], Floats]) -> Means:
        """Each column's mean, moved along its slope in the loss to the measure's value.

        That undoes the blur, and makes the means of the parts of the loss add up to that value.
        `columns_at` takes rows of the sample, of which few may have a share.
        """
        rows = np.flatnonzero(self.shares)
        shares = self.shares[rows]
        if len(rows) == 1 and not self.sample.is_census:
            # One run shows neither a slope nor an error, so its neighbours stand beside it.
            gaps = np.abs(self.sample.losses - self.sample.losses[rows])
            rows = np.argsort(np.where(self.sample.weights > 0, gaps, np.inf))[:_LEAST_RUNS]
            shares = np.full(len(rows), 1 / len(rows))
        columns = columns_at(rows)
        mean_loss = shares @ self.sample.losses[rows]
        losses, weights = self.sample.losses[rows] - mean_loss, self.sample.weights[rows]
        means = shares @ columns
        varies = np.ptp(losses[shares > 0]) > 0
        slopes = (shares * losses) @ (columns - means) / (shares @ losses**2 if varies else np.inf)
        residuals = columns - means - np.outer(losses, slopes)
        ratios = np.divide(shares, weights, np.zeros(len(shares)), where=weights > 0)
        # Fitting a mean and a slope has used up two of the runs.
        ratios *= np.sqrt(_count(shares) / max(_count(shares) - 2, 1))
        errors = self.sample.take(rows).means(ratios[:, None] * residuals)
        values = means + slopes * (self.value - mean_loss)
        return replace(errors, values=values).with_error(slopes * self.error)


def in_event(measure: Measure, distribution: WeightedDistribution, losses: Floats) -> np.ndarray:
    """Which losses are in the tail event of a measure that has no distortion."""
    if isinstance(measure, TailProbability):
        return losses > measure.threshold
    return losses >= distribution.quantile(measure.tail_probability(distribution))


def _per_run(by_value: Floats, sample: Sample) -> Floats:
    distribution = sample.distribution
    return (by_value / distribution.masses.clip(min=TINY))[distribution.position] * sample.weights


def _blurred(measure: DistortionMeasure, sample: Sample) -> Iterator[Floats]:
    """The shares under g averaged over each band of levels, by way of the integral of g."""
    distribution, grid = sample.distribution, np.linspace(-45, 45, 90_001)
    integral = np.cumsum(measure.distort(special.expit(grid))) * (grid[1] - grid[0])
    odds = special.logit(distribution.above).clip(-44, 44)
    parts = sample.weights / distribution.masses.clip(min=TINY)[distribution.position]
    for blur in _BLURS:
        heights = np.interp(odds + blur, grid, integral) - np.interp(odds - blur, grid, integral)
        by_value = -np.diff(heights / (2 * blur), prepend=1.0)
        shares = np.where(by_value > 1e-9, by_value, 0.0)[distribution.position] * parts
        yield shares / shares.sum()


def _count(shares: Floats) -> float:
    return float(1 / (shares @ shares))
