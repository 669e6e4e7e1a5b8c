"""The weight that a measure gives to each run, and means under it with their errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from surrogate_is.checks import Floats
from surrogate_is.measures.base import Measure
from surrogate_is.measures.conditional import TailProbability
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.samples.sample import Sample

_BLURS = np.geomspace(0.01, 0.7, 12)
_ENOUGH_RUNS = 10


@dataclass(frozen=True, eq=False)
class Weighting:
    """Shares of the runs that add up to 1, under which the mean loss is `value` +- `error`."""

    sample: Sample
    shares: Floats
    value: float
    error: float

    @classmethod
    def of(cls, measure: Measure, sample: Sample) -> "Weighting":
        """A distortion's own weighting, or for other measures that of their tail event."""
        law, whole, sample = sample.law, sample, sample.runs_alone()
        if not isinstance(measure, DistortionMeasure):
            if isinstance(measure, TailProbability):
                shares = sample.weights * (sample.losses > measure.threshold)
            else:
                shares = sample.weights * (sample.losses >= law.quantile(measure.depth(law)))
            if not shares.any():
                raise ValueError(
                    "No run lies beyond the threshold, so there is nothing to explain."
                )
            return cls(sample, shares / shares.sum(), shares @ sample.losses / shares.sum(), 0.0)
        value, error, *_ = measure.bounds(whole, 0.95)
        shares = _per_run(measure.mixture(sample.law), sample)
        if measure.may_jump and _count(shares) < _ENOUGH_RUNS:
            # A jump in g picks out one run, so it is spread over the band that holds most runs.
            shares = max((_blurred(measure, sample, blur) for blur in _BLURS), key=_count)
        return cls(sample, shares, value, error)

    def means(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """Each column's mean, its slope in the loss, and each run's score for the error left.

        Moving along the slope to the measure's value undoes the blur, and makes the means of
        the parts of the loss add up to that value exactly.
        """
        shares, sample = self.shares, self.sample
        losses = sample.losses - shares @ sample.losses
        means = shares @ columns
        varies = np.ptp(sample.losses[shares > 0]) > 0
        slopes = (shares * losses) @ (columns - means) / (shares @ losses**2 if varies else np.inf)
        residuals = columns - means - np.outer(losses, slopes)
        ratios = np.divide(shares, sample.weights, np.zeros(len(shares)), where=sample.weights > 0)
        # Fitting a mean and a slope has used up two of the runs.
        ratios *= np.sqrt(_count(shares) / max(_count(shares) - 2, 1))
        means = means + slopes * (self.value - shares @ sample.losses)
        return means, slopes, ratios[:, None] * residuals

    def errors(self, slopes: Floats, scores: Floats) -> Floats:
        """The standard errors of the means that have these slopes and scores."""
        variances = [self.sample.spread(column).variance for column in scores.T]
        return np.sqrt(variances + (slopes * self.error) ** 2)


def _per_run(by_value: Floats, sample: Sample) -> Floats:
    law = sample.law
    return (by_value / law.masses.clip(min=1e-300))[law.position] * sample.weights


def _blurred(measure: DistortionMeasure, sample: Sample, blur: float) -> Floats:
    """The shares under g averaged over a band of levels, by way of the integral of g."""
    law, grid = sample.law, np.linspace(-45, 45, 90_001)
    integral = np.cumsum(measure.distort(special.expit(grid))) * (grid[1] - grid[0])
    odds = special.logit(law.above).clip(-44, 44)
    heights = np.interp(odds + blur, grid, integral) - np.interp(odds - blur, grid, integral)
    by_value = -np.diff(heights / (2 * blur), prepend=1.0)
    shares = _per_run(np.where(by_value > 1e-9, by_value, 0.0), sample)
    return shares / shares.sum()


def _count(shares: Floats) -> float:
    return float(1 / (shares @ shares))
