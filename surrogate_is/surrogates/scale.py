"""The scale on which surrogates are fitted and judged: what matters to the tail, and no more."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from surrogate_is.samples.distribution import WeightedDistribution, outlier_bound_and_range
from surrogate_is.utils.checks import Floats

# The law is tabulated at these normal scores.
_SCORES = np.arange(-3, 7, 0.25)
# An error counts in full from this many normal scores below the levels to this many above them,
# and at least among the worst 30% of the runs. Elsewhere it counts by a quarter.
_BELOW, _ABOVE = 0.5, 1.0
_WORST_RUNS = 0.3
_ELSEWHERE = 0.25
# A law is skewed if its 95% quantile lies this many times farther from the median than its 5%.
_SKEW = 1.3
# A run this share of the law's range below the fence has a quarter of the weight.
_FADING = 0.1


class TailScale:
    """Measures losses by their normal score, with less regard for those far from the levels.

    A heavy-tailed gain is nothing to the upper tail, but would rule a least-squares fit. So below
    `outlier_bound`, the `emphasis` on a run falls as fast as its squared error can grow.
    """

    def __init__(
        self,
        losses: Floats,
        distribution: WeightedDistribution,
        tail_probabilities: Sequence[float],
    ) -> None:
        low, middle, high = (distribution.quantile(tail) for tail in (0.95, 0.5, 0.05))
        self.is_skewed = high - middle > _SKEW * (middle - low)
        self.outlier_bound, reach = outlier_bound_and_range(distribution, losses)
        self.emphasis = 1 / (1 + (self.outlier_bound - losses).clip(min=0) / (_FADING * reach)) ** 2

        scores = _SCORES[special.ndtr(-_SCORES) >= distribution.masses[-1]]
        levels = -special.ndtri(np.clip(tail_probabilities, 1e-12, 0.5))
        knots, first, counts = np.unique(
            [distribution.quantile(s) for s in special.ndtr(-scores)],
            return_index=True,
            return_counts=True,
        )
        # An atom spans many scores. It takes the one nearest the levels, so that a floor or a cap
        # makes no step in the scale.
        scores = np.clip(levels.mean(), scores[first], scores[first + counts - 1])
        # Ends far beyond the data keep the scale strictly increasing wherever predictions fall.
        span = np.ptp(losses.clip(min=self.outlier_bound)) or 1.0
        known = np.append(losses, knots)
        self.knots = np.r_[known.min() - span, knots, known.max() + span]
        scores = np.r_[scores[:1] - 1, scores, scores[-1:] + 2] if len(scores) else np.r_[0.0, 4.0]
        worst = np.interp(np.quantile(losses, 1 - _WORST_RUNS), self.knots, scores)
        focus = scores.clip(min(levels.min() - _BELOW, worst), levels.max() + _ABOVE)
        self.heights = _ELSEWHERE * scores + (1 - _ELSEWHERE) * focus

    def __call__(self, losses: Floats) -> Floats:
        return np.interp(losses, self.knots, self.heights)

    def ranking_error(self, predicted: Floats, losses: Floats) -> float:
        """The root mean square gap between each loss and the loss that has its predicted rank."""
        heights = self(losses)
        # The runs come shuffled, so ties fall at random.
        ranked = heights[np.argsort(predicted, kind="stable")]
        return float(np.sqrt(np.mean((ranked - np.sort(heights)) ** 2)))

    def error(self, predicted: Floats, losses: Floats) -> float:
        """The mean gap between the losses and their predictions.

        The probability that is put on the wrong side of a level grows with the gap, not its square.
        """
        return float(np.abs(self(predicted) - self(losses)).mean())
