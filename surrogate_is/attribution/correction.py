"""Means under a measure's weighting, as surrogates predict them and the runs correct them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import ndimage, special

from surrogate_is.attribution.weighting import Weighting, in_event
from surrogate_is.measures.conditional import TailProbability
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.samples.control_variate import MIDDLE, QUANTILE_MASSES, Columns
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.samples.difference import Means
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.checks import Floats

# Deviations of normal bands of levels, in normal scores. A jump in a distortion is spread over the
# narrow one, which shifts a mean by a thousandth of its curvature. In the wide one, a small error
# in a loss hardly changes the weight of its run.
_NARROW, _WIDE = 0.04, 0.25
# The wide band leaves the curvature within it to the surrogate, so it must be this much better.
_WORTH_WIDENING = 2.0
# A distortion is blurred on this grid, which has several steps in the narrow band.
_SCORES = np.linspace(-8, 8, 3201)
# A loss with no probability of its own is weighted by the slope across this share of its tail.
_SLOPE_BAND = 1e-6
# Losses that differ by less than this share of their size are one atom.
_ROUNDING = 1e-12

Distort = Callable[[Floats], Floats]
Density = Callable[[Floats], Floats]
"""From losses to a measure's weight on them, per unit of probability."""


@dataclass(frozen=True, eq=False)
class PredictedColumns:
    """The runs with a control variate for k columns. It holds only arrays.

    The Euler allocation of a column X is E[X d(loss)], where d is the measure's density. The
    control variate for X d(loss) is the predicted X, times the mean of d over the predictive
    quantiles. Sums of 1, the loss and the columns are kept in that order along the last axis.

    Attributes
    ----------
    sample : CorrectedSample
        In which larger losses are worse.
    observed : ndarray of shape (n, k)
    loadings : ndarray of shape (k,)
        The columns are held less this much of the loss, so that an error in the loss falls on
        the lines that are least well predicted.
    nominal_means : ndarray or None
        The input features' exact means under the inputs' own law, if that is a table.
    """

    sample: CorrectedSample
    observed: Floats
    loadings: Floats
    nominal_means: Floats | None

    def means(self, weighting: Weighting, sample: Sample) -> tuple[Means, float] | None:
        """The columns' means and about how many runs they rest on, if those reach the measure.

        As in `Weighting.means`, they are moved along their slopes to the measure's own value.
        """
        distribution, measure = sample.distribution, weighting.measure
        distort = _distortion(weighting, distribution)
        narrow = _blurred(distort, _NARROW) if weighting.is_blurred else distort
        wanted = _density(narrow, distribution)
        # An atom at a jump has no neighbours that are nearly the same.
        is_atom = getattr(measure, "may_jump", False) and not weighting.is_blurred
        wide = wanted if is_atom else _density(_blurred(distort, _WIDE), distribution)
        masses = self._control_means(wanted)[:, 0]
        level = distribution.quantile(measure.tail_probability(distribution))
        if not sample.is_corrected_at(level) or not masses.min() > 0:
            return None

        centre, error = _mean_loss(weighting, sample)
        line = self._line(wanted, centre, self._slopes(wide))
        found = self._estimate(wanted).mapped(line.residuals)
        # The runs say how far the predictions are off in the wide band, and so in the narrow one.
        in_band = self._estimate(wide).mapped(self._line(wide, centre, line.slopes).residuals)
        if _gain(found, in_band) > _WORTH_WIDENING:
            found = replace(in_band, other=found.other)
        found = replace(found, values=line.means + found.values + self.loadings * centre)
        return found.with_error((line.slopes + self.loadings) * error), _count(wide, sample)

    def _estimate(self, density: Density) -> Means:
        """The difference estimate of the sums."""
        sample, columns = self.sample, self._columns
        losses, quantiles = sample.losses, sample.control_variate.quantiles
        seen = density(losses)[:, None] * np.c_[np.ones(len(losses)), losses, self.observed]
        # A run of a plain round has no prediction, and a valued row is its own.
        is_plain = np.isnan(quantiles[:, MIDDLE])
        weights, weighted_losses = _expected(density, np.nan_to_num(quantiles))
        weights[is_plain] = weighted_losses[is_plain] = 0.0
        predicted = np.where(np.isnan(columns.predicted), self.observed, columns.predicted)
        control = np.column_stack([weights, weighted_losses, weights[:, None] * predicted])
        is_predicted = ~np.isnan(columns.predicted[:, 0])
        anticipated = self._anticipated(density, weights * is_predicted, predicted)
        means = sample.corrected_means(seen - control, self._control_means(density), anticipated)
        # All points of a cell have one weight, though the density changes across it.
        steps = np.abs(np.diff(_expected(density, columns.quantiles)[0], prepend=np.nan))
        roundings = np.nan_to_num(steps) * columns.roundings / np.sqrt(3)
        return means.with_error(roundings[:, None] * self._examples)

    def _anticipated(self, density: Density, run_weights: Floats, predicted: Floats) -> Floats:
        """Terms for the errors in the losses, by cell, and one for the errors in the columns."""
        weights = density(self._columns.quantiles)
        means = weights @ QUANTILE_MASSES
        deviations = np.sqrt((weights - means[:, None]) ** 2 @ QUANTILE_MASSES)
        sizes = np.sqrt(self.sample.control_variate.variance_factors)
        squares = run_weights @ (self.observed - predicted) ** 2
        errors = np.sqrt(squares / (run_weights.sum() or 1.0))
        of_columns = np.linalg.norm(sizes * np.hypot(means, deviations)) * np.r_[0, 0, errors]
        return np.vstack([(sizes * deviations)[:, None] * self._examples, of_columns])

    def _control_means(self, density: Density) -> Floats:
        """The predicted sums, by group."""
        masses = self.sample.control_variate.masses
        weights, losses = _expected(density, self._columns.quantiles)
        return np.column_stack([masses @ weights, masses @ losses, weights @ self._columns.sums])

    def _slopes(self, density: Density) -> Floats:
        """Of the columns in the loss, as predicted."""
        sums = self._control_means(density).mean(axis=0)
        means = sums / sums[0]
        moments = self._control_means(lambda y: density(y) * (y - means[1])).mean(axis=0)
        # Centred on both sides, the products keep their digits beside a large offset.
        moments -= moments[0] * means
        varies = moments[1] > (_ROUNDING * means[1]) ** 2
        return moments[2:] / moments[1] if varies else np.zeros(len(self.loadings))

    def _line(self, density: Density, centre: float, slopes: Floats) -> "_Line":
        """The one with these slopes that passes through the predicted means."""
        sums = self._control_means(density).mean(axis=0)
        return _Line(centre, _Line(centre, 0 * slopes, slopes).residuals(sums) / sums[0], slopes)

    @property
    def _columns(self) -> Columns:
        assert self.sample.control_variate.columns is not None
        return self.sample.control_variate.columns

    @cached_property
    def _examples(self) -> Floats:
        losses = self._columns.quantiles[:, MIDDLE]
        return np.column_stack([np.ones(len(losses)), losses, self._columns.examples])


@dataclass(frozen=True, eq=False)
class _Line:
    """Each column as a straight line in the loss, with its mean at the loss `centre`."""

    centre: float
    means: Floats
    slopes: Floats

    def residuals(self, sums: Floats) -> Floats:
        """What weighted sums of 1, the loss and the columns hold beyond the lines."""
        masses, rises = sums[..., [0]], sums[..., [1]] - self.centre * sums[..., [0]]
        return sums[..., 2:] - masses * self.means - rises * self.slopes


def _expected(density: Density, quantiles: Floats) -> tuple[Floats, Floats]:
    """The means of d(loss) and of d(loss) times the loss, over each row of predictive quantiles."""
    weights = density(quantiles)
    return weights @ QUANTILE_MASSES, (weights * quantiles) @ QUANTILE_MASSES


def _gain(own: Means, other: Means) -> float:
    """How many times less variance is anticipated of a typical column of the `other`."""
    before, after = ((means.anticipated**2).sum(axis=0) for means in (own, other))
    return float(np.median(before[after > 0] / after[after > 0])) if after.any() else 1.0


def _count(density: Density, sample: Sample) -> float:
    """The number of runs that lie where the density has a typical height, or its equivalent."""
    typical = sample.distribution.masses @ density(sample.distribution.values) ** 2
    return float((density(sample.losses) / typical).clip(max=1.0).sum())


def _mean_loss(weighting: Weighting, sample: Sample) -> tuple[float, float]:
    """The mean loss under a weighting, and its standard error."""
    measure, distribution = weighting.measure, sample.distribution
    if isinstance(measure, DistortionMeasure):
        return weighting.value, weighting.error
    inside = in_event(measure, distribution, distribution.values)
    density = inside / (distribution.masses @ inside)
    mean = float(distribution.masses @ (density * distribution.values))
    # An event that starts at a quantile has a fixed probability, and its edge moves instead.
    fixed = mean if isinstance(measure, TailProbability) else distribution.values[inside][0]
    influence = density * (distribution.values - fixed)
    error = sample.spread_of_mean(influence).variance ** 0.5
    return mean + distribution.correction(influence), error


def _distortion(weighting: Weighting, distribution: WeightedDistribution) -> Distort:
    """The measure's own, or the one that weights its tail event evenly."""
    if isinstance(weighting.measure, DistortionMeasure):
        return weighting.measure.distort
    mass = distribution.masses @ in_event(weighting.measure, distribution, distribution.values)
    return lambda tails: np.minimum(tails / mass, 1.0) if mass else 0 * tails


def _blurred(distort: Distort, deviation: float) -> Distort:
    """The distortion averaged over a normal band of levels."""
    steps = deviation / (_SCORES[1] - _SCORES[0])
    heights = ndimage.gaussian_filter1d(distort(special.ndtr(_SCORES)), steps, mode="nearest")
    return lambda tails: np.interp(special.ndtri(tails), _SCORES, heights)


def _density(distort: Distort, distribution: WeightedDistribution) -> Density:
    """The slope of the distortion across the tail probabilities that each loss spans."""
    tails = np.append(1.0, distribution.above)
    least = tails[tails > 0].min()

    def density(losses: Floats) -> Floats:
        place = partial(np.searchsorted, distribution.values, losses.ravel())
        shallow = tails[place("left")].clip(min=least)
        deep = np.minimum(tails[place("right")], shallow * (1 - _SLOPE_BAND))
        slopes = (distort(shallow) - distort(deep)) / (shallow - deep)
        return slopes.clip(min=0).reshape(losses.shape)

    return density
