"""The scale on which surrogates are fitted and judged: what matters to the tail, and no more."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from surrogate_is.checks import Floats
from surrogate_is.samples.law import Law


class TailScale:
    """Measures losses by their normal score, with less regard for those far from the levels.

    A heavy-tailed gain is nothing to the upper tail, but would rule a least-squares fit. So below
    `fence`, the `emphasis` on a run falls as fast as its squared error can grow.
    """

    def __init__(self, losses: Floats, law: Law, depths: Sequence[float]) -> None:
        low = law.quantile(0.95)
        reach = float(law.quantile(0.01) - low or np.ptp(losses) or 1.0)
        self.fence = low - reach
        outlying = (self.fence - losses).clip(min=0) / reach
        scores = np.arange(-3, 7, 0.25)
        knots = [law.quantile(s) for s in special.ndtr(-scores)]
        reached = special.ndtr(-scores) >= law.masses[-1]
        self.knots, first = np.unique(np.compress(reached, knots), return_index=True)
        scores = scores[first] if len(first) else np.zeros(0)
        # Ends far beyond the data keep the scale strictly increasing wherever predictions fall.
        span = np.ptp(losses.clip(min=self.fence)) or 1.0
        self.knots = np.r_[losses.min() - span, self.knots, losses.max() + span]
        scores = np.r_[scores[:1] - 1, scores, scores[-1:] + 2] if len(scores) else np.r_[0.0, 4.0]
        levels = -special.ndtri(np.clip(depths, 1e-12, 0.5))
        start = min(levels.min() - 0.5, np.interp(np.quantile(losses, 0.7), self.knots, scores))
        end = levels.max() + 1
        self.heights = 0.25 * scores + 0.75 * scores.clip(start, end)
        shortfall = (start - np.interp(losses, self.knots, scores)).clip(min=0)
        self.emphasis = (0.1 + 0.9 * np.exp(-shortfall)) / (1 + 10 * outlying) ** 2

    def __call__(self, losses: Floats) -> Floats:
        return np.interp(losses, self.knots, self.heights)

    def ranking_error(self, predicted: Floats, losses: Floats) -> float:
        """The root mean square gap between each loss and the loss that has its predicted rank."""
        heights = self(losses)
        # The runs come shuffled, so ties fall at random, as they will in the strata.
        ranked = heights[np.argsort(predicted, kind="stable")]
        return float(np.sqrt(np.mean((ranked - np.sort(heights)) ** 2)))

    def error(self, predicted: Floats, losses: Floats) -> float:
        """Mostly the ranking error. The values count a little, as they set the strata's widths."""
        misses = self(predicted) - self(losses)
        return float(np.sqrt(self.ranking_error(predicted, losses) ** 2 + 0.2 * np.mean(misses**2)))
