"""An audit of a scenario table, in which the rows that are still in doubt can be counted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.utils.checks import Floats

# The error is a count of rows on the wrong side. Where none is seen, the rule of three still allows
# this many, which stand for two standard errors.
_UNSUSPECTED_ROWS = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FinitePopulationSample(CorrectedSample):
    """Its guess covers every row, so nothing lies beyond it, and its doubts are known exactly."""

    def beyond_the_largest_run(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _expected_in_mean(self, heights: Floats) -> float:
        """The runs know nothing of a row that is much in doubt, unless it happened to be drawn."""
        control_variate, values = self.control_variate, self.distribution.values
        reach = max(self.error_inflation, 1.0) * control_variate.deviations
        low, high = (
            np.interp(control_variate.values + side * reach, values, heights) for side in (-1, 1)
        )
        return max(
            float(control_variate.variance_factors @ (high - low) ** 2) / 4,
            super()._expected_in_mean(heights),
        )

    def _expected_in_exceedance(self, threshold: float, is_atom: bool) -> float:
        cells = self._cells_nearest(threshold)
        # Errors that are larger by some factor put that many times more rows in doubt.
        expected = max(self.error_inflation, 1.0) * float(
            self.control_variate.exceedance_variances[cells].sum()
        )
        row = self.row_masses[np.abs(self.losses - threshold).argmin()]
        return expected + float(_UNSUSPECTED_ROWS * row / 2) ** 2

    @cached_property
    def _guessed_weights(self) -> Floats:
        return (self.design_weights * np.sqrt(1 - self.inclusion_probabilities))[self._is_guessed]
