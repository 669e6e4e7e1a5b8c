"""The scales on which cross-validation judges a prediction."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from surrogate_is import tuning
from surrogate_is.samples.distribution import WeightedDistribution, outlier_bound_and_range
from surrogate_is.utils.checks import Floats

# A distribution is tabulated at these normal scores, which reach past the deepest level allowed.
_SCORES = np.arange(-3, 7, 0.25)


class Scale:
    """Losses in units of their own deviation, for a quantity of which every level matters alike.

    Attributes
    ----------
    outlier_bound : float
        Losses below it are harmless outliers.
    sample_weight : ndarray of shape (n,)
        Of each run in a fit.
    """

    def __init__(self, losses: Floats) -> None:
        self.outlier_bound, self.sample_weight = -np.inf, np.ones(len(losses))
        self._centre, self._deviation = losses.mean(), losses.std() or 1.0

    def __call__(self, losses: Floats) -> Floats:
        return (losses - self._centre) / self._deviation

    def error(self, predicted: Floats, losses: Floats) -> float:
        """The mean absolute error.

        The probability that is put on the wrong side of a level grows with an error, and not with
        its square.
        """
        return float(np.abs(self(predicted) - self(losses)).mean())

    def skill(self, predicted: Floats, losses: Floats) -> float:
        """How well the predictions rank the losses: 1 if perfectly, and 0 if as by chance.

        It is the correlation between each scaled loss and the one that has its predicted rank.
        """
        scaled = self(losses)
        if not np.ptp(scaled) > 0:
            return 0.0
        # The runs come shuffled, so ties fall at random.
        gaps = scaled[np.argsort(predicted, kind="stable")] - np.sort(scaled)
        return max(float(1 - np.mean(gaps**2) / (2 * scaled.var())), 0.0)


class TailScale(Scale):
    """Losses as normal scores of `distribution`, with less regard for those far below the levels.

    A heavy-tailed gain is nothing to the upper tail, but would rule a least-squares fit. So below
    the outlier bound, a run's weight falls as fast as its squared error can grow.
    """

    def __init__(
        self,
        losses: Floats,
        distribution: WeightedDistribution,
        tail_probabilities: Sequence[float],
    ) -> None:
        self.outlier_bound, extent = outlier_bound_and_range(distribution, losses)
        shortfalls = (self.outlier_bound - losses).clip(min=0)
        self.sample_weight = 1 / (1 + shortfalls / (tuning.OUTLIER_FADING * extent)) ** 2

        scores = _SCORES[special.ndtr(-_SCORES) >= distribution.masses[-1]]
        levels = -special.ndtri(np.clip(tail_probabilities, special.ndtr(-7), 0.5))
        quantiles = [distribution.quantile(tail) for tail in special.ndtr(-scores)]
        knots, first, counts = np.unique(quantiles, return_index=True, return_counts=True)
        # An atom spans many scores. It takes the one nearest the levels, so that a floor or a cap
        # makes no step in the scale.
        scores = np.clip(levels.mean(), scores[first], scores[first + counts - 1])
        # Ends far beyond the data keep the scale strictly increasing wherever predictions fall.
        span = np.ptp(losses.clip(min=self.outlier_bound)) or 1.0
        known = np.append(losses, knots)
        self._knots = np.r_[known.min() - span, knots, known.max() + span]
        scores = np.r_[scores[:1] - 1, scores, scores[-1:] + 2] if len(scores) else np.r_[0.0, 4.0]
        worst = np.interp(np.quantile(losses, 1 - tuning.FOCUS_WORST_SHARE), self._knots, scores)
        focus = scores.clip(min=min(levels.min() - tuning.FOCUS_BELOW, worst))
        self._scores = focus + tuning.WEIGHT_OUT_OF_FOCUS * (scores - focus)

    def __call__(self, losses: Floats) -> Floats:
        return np.interp(losses, self._knots, self._scores)
