"""A surrogate's first guess at the law of the loss, and that law once real runs correct it."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.utils.checks import Floats, Integers

QUANTILE_SCORES = np.linspace(-3.5, 3.5, 15)
"""The normal scores at which a loss's predicted law is tabulated. Stores depend on them."""
QUANTILE_MASSES = special.softmax(-(QUANTILE_SCORES**2) / 2)
MIDDLE = len(QUANTILE_SCORES) // 2


@dataclass(frozen=True, eq=False)
class ControlVariate:
    """What a surrogate predicted before any of the runs were made.

    Attributes
    ----------
    values : ndarray of shape (cells,)
    masses : ndarray of shape (groups, cells)
        The law of the predictions, as each of a pool's independent groups found it.
    quantiles : ndarray of shape (n, len(QUANTILE_SCORES))
        Quantiles of each run's loss by the error model. The middle one is the prediction.
    exceedance_variances : ndarray of shape (cells,)
        For a scenario table, the variance that is expected in the mass above each value.
    variance_factors, deviations : ndarray of shape (cells,)
        Also for a table: the variance that errors of 1 in a cell's rows would add to a mean, and
        the size that their errors are expected to have.
    """

    values: Floats
    masses: Floats
    quantiles: Floats
    exceedance_variances: Floats = field(default_factory=lambda: np.empty(0))
    variance_factors: Floats = field(default_factory=lambda: np.empty(0))
    deviations: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def predictions(self) -> Floats:
        return self.quantiles[:, MIDDLE]

    def weighted(self, share: float) -> "ControlVariate":
        """The guess of a round that has this share of the estimate."""
        exceedance_variances, variance_factors = (
            share**2 * self.exceedance_variances,
            share**2 * self.variance_factors,
        )
        return replace(
            self,
            masses=share * self.masses,
            exceedance_variances=exceedance_variances,
            variance_factors=variance_factors,
        )

    def times(self, sign: int) -> "ControlVariate":
        """The guess at the loss times 1 or -1."""
        return replace(self, values=sign * self.values, quantiles=sign * self.quantiles[:, ::sign])


class CorrectedDistribution(WeightedDistribution):
    """The law of the predictions, plus each run's weight at its loss, less that at its prediction.

    That sum is unbiased whatever was predicted, but it can rise and fall. `exceedance` reads it
    as it is. Quantiles need a falling curve, so `above` holds its stretches sorted by height.

    Attributes
    ----------
    position, guessed, cells : ndarray
        Where the losses, the predictions and the guess's own values stand in `values`.
    """

    def __init__(self, losses: Floats, weights: Floats, control_variate: ControlVariate) -> None:
        # A run that no surrogate chose has no prediction, and counts by its weight alone.
        is_guessed = ~np.isnan(control_variate.predictions)
        predictions = np.where(is_guessed, control_variate.predictions, losses)
        self.values, places = np.unique(
            np.r_[losses, predictions, control_variate.values], False, True
        )
        self.position, self.guessed, self.cells = np.split(places, [len(losses), 2 * len(losses)])

        def mass_above(at: Integers, masses: Floats) -> Floats:
            return np.append(np.cumsum(np.bincount(at, masses, len(self.values))[:0:-1])[::-1], 0)

        by_runs = mass_above(self.position, weights)
        by_pool = mass_above(self.cells, control_variate.masses.mean(axis=0))
        self._unsorted = by_pool + by_runs - mass_above(self.guessed, weights * is_guessed)
        # One heavy run in the body can dig a trench down to the tail's height. Sorting must not
        # move that into the tail, so it is filled to half of what both sources agree on.
        heights = np.maximum(self._unsorted, np.minimum(by_runs, by_pool) / 2)[:-1].clip(0, 1)
        # The cap keeps a stand-in for a failed run from swamping the sums.
        widths = np.diff(self.values).clip(max=np.ptp(control_variate.values) or 1.0)
        order = np.argsort(-heights, kind="stable")
        found = np.searchsorted(np.cumsum(widths[order])[:-1], np.cumsum(widths) - widths / 2)
        self.above = np.append(heights[order][found], 0.0)
        self.masses = -np.diff(self.above, prepend=1.0)

    def exceedance(self, threshold: float) -> float:
        index = int(np.searchsorted(self.values, threshold, side="right"))
        return float(np.clip(self._unsorted[index - 1], 0, 1)) if index else 1.0

    def correction(self, heights: Floats) -> float:
        return float((self._unsorted - self.above)[:-1] @ np.diff(heights))
