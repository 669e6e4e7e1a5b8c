"""Means under a measure's weighting, as a surrogate guesses them and the audits correct them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage, special

from surrogate_is.attribution.means import Means
from surrogate_is.attribution.weighting import Weighting, in_event
from surrogate_is.measures.conditional import TailProbability
from surrogate_is.measures.distorted import DistortionMeasure
from surrogate_is.samples.columns import AuditedColumns, Density
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.samples.sample import Sample
from surrogate_is.utils.checks import Floats

# Deviations of normal bands of levels, in normal scores. A jump in a distortion is spread over the
# narrow one, which shifts a mean by a thousandth of its curvature. In the wide one, a small error
# in a loss hardly changes the weight of its run.
_NARROW, _WIDE = 0.04, 0.25
# The wide band leaves the curvature within it to the surrogate, so it must be this much better.
_WORTH_WIDENING = 2.0
_SCORES = np.linspace(-8, 8, 3201)
# A loss with no probability of its own is weighted by the slope across this share of its tail.
_SLOPE_BAND = 1e-6
# Losses that differ by less than this share of their size are one atom.
_ROUNDING = 1e-12

Distort = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Guesses:
    """All that surrogates add to an explanation. It holds only arrays.

    Attributes
    ----------
    loadings : ndarray of shape (columns,)
        The columns are held less this much of the loss, so that an error in the loss falls on
        the lines that are least well predicted.
    usual : ndarray or None
        The traits' exact means under the inputs' own law, if that is a table.
    """

    audits: list[AuditedColumns]
    loadings: Floats
    usual: Floats | None = None

    def means(self, weighting: Weighting, sample: Sample) -> Means | None:
        """The columns' means, or None where the audits or the pool do not reach the measure.

        As in `Weighting.means`, they are moved along their slopes to the measure's own value.
        """
        distribution, measure = sample.distribution, weighting.measure
        distort = _distortion(weighting, distribution)
        wanted = _density(
            _blurred(distort, _NARROW) if weighting.is_blurred else distort, distribution
        )
        # An atom at a jump has no neighbours that are nearly the same.
        is_atom = getattr(measure, "may_jump", False) and not weighting.is_blurred
        wide = wanted if is_atom else _density(_blurred(distort, _WIDE), distribution)
        by_group = self._totals(wanted)
        is_reached = sample.vouches_for(
            distribution.quantile(measure.tail_probability(distribution))
        )
        if not is_reached or not by_group[:, 0].min() > 0:
            return None

        centre, error = _mean_loss(weighting, sample)
        guess = self._line(wanted, centre, self._slopes(wide))
        density = wide if self._gain(wanted, wide, guess) > _WORTH_WIDENING else wanted
        # The runs say how far the guess is off under `density`, and so under the wanted one.
        line = self._line(density, centre, guess.slopes)
        corrections = self._joined(one.correction(density) for one in self.audits)
        shift = line.residuals(corrections.sum(axis=0))
        line = _Line(centre, line.means + shift, line.slopes)

        groups = guess.residuals(by_group) / by_group[:, 0].mean()
        others = [
            groups / np.sqrt(len(groups) * (len(groups) - 1)),
            line.residuals(self._joined(one.roundings(wanted) for one in self.audits)),
            (guess.slopes + self.loadings) * error,
        ]
        terms = (
            line.residuals(self._joined(one.misses(density) for one in self.audits)),
            line.residuals(self._joined(one.anticipated(density) for one in self.audits)),
            np.vstack(others),
        )
        means = guess.means + shift + self.loadings * centre
        return Means(means, terms, _variances, _count(wide, sample))

    def _totals(self, density: Density) -> Floats:
        return np.sum([one.share * one.totals(density) for one in self.audits], axis=0)

    def _joined(self, terms: Iterable[Floats]) -> Floats:
        return np.vstack([one.share * own for one, own in zip(self.audits, terms, strict=True)])

    def _slopes(self, density: Density) -> Floats:
        """Of the columns in the loss, by the guess."""
        totals = self._totals(density).mean(axis=0)
        means = totals / totals[0]
        moments = self._totals(lambda losses: density(losses) * (losses - means[1])).mean(axis=0)
        # Centred on both sides, the products keep their digits beside a large offset.
        moments -= moments[0] * means
        varies = moments[1] > (_ROUNDING * means[1]) ** 2
        return moments[2:] / moments[1] if varies else np.zeros(len(self.loadings))

    def _line(self, density: Density, centre: float, slopes: Floats) -> "_Line":
        """The one with these slopes that passes through the guess's means."""
        totals = self._totals(density).mean(axis=0)
        return _Line(
            centre, _Line(centre, 0 * slopes, slopes).residuals(totals) / totals[0], slopes
        )

    def _gain(self, density: Density, instead: Density, line: "_Line") -> float:
        """How many times less variance is expected of a typical column under another density."""
        own, other = (
            (line.residuals(self._joined(one.anticipated(each) for one in self.audits)) ** 2).sum(
                axis=0
            )
            for each in (density, instead)
        )
        return float(np.median(own[other > 0] / other[other > 0])) if other.any() else 1.0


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


def _variances(shown: Floats, expected: Floats, others: Floats) -> Floats:
    """The runs' part is the larger of what they show and what the error model expects."""
    return np.maximum((shown**2).sum(axis=0), (expected**2).sum(axis=0)) + (others**2).sum(axis=0)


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
    return mean + distribution.correction(influence), sample.spread_of_mean(
        influence
    ).variance ** 0.5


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
