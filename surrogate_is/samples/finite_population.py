"""An audit of a scenario table, in which the rows that are still in doubt can be counted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate_is.samples.corrected import AuditedSample
from surrogate_is.utils.checks import Floats

# The error is a count of rows on the wrong side. Where none is seen, the rule of three still allows
# this many, which stand for two standard errors.
_UNSUSPECTED_ROWS = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TableAudit(AuditedSample):
    """Its guess covers every row, so nothing lies beyond it, and its doubts are known exactly."""

    def beyond_the_largest_run(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _expected_in_mean(self, heights: Floats) -> float:
        """The runs know nothing of a row that is much in doubt, unless it happened to be drawn."""
        guess, values = self.guess, self.law.values
        reach = max(self.surprise, 1.0) * guess.deviations
        low, high = (np.interp(guess.values + side * reach, values, heights) for side in (-1, 1))
        return max(float(guess.stakes @ (high - low) ** 2) / 4, super()._expected_in_mean(heights))

    def _expected_in_exceedance(self, threshold: float, is_atom: bool) -> float:
        cells = self._cells_nearest(threshold)
        # Errors that are larger by some factor put that many times more rows in doubt.
        expected = max(self.surprise, 1.0) * float(self.guess.doubts[cells].sum())
        row = self.row_masses[np.abs(self.losses - threshold).argmin()]
        return expected + float(_UNSUSPECTED_ROWS * row / 2) ** 2

    @cached_property
    def _guessed_weights(self) -> Floats:
        return (self.design_weights * np.sqrt(1 - self.chances))[self._is_guessed]
