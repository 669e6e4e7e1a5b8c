"""A corrected sample of a scenario table, whose anticipated variance is known for every row."""

from dataclasses import dataclass

import numpy as np

from surrogate_is import tuning
from surrogate_is.samples.corrected import CorrectedSample
from surrogate_is.utils.checks import Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FinitePopulationSample(CorrectedSample):
    """Its control variate covers every row, so nothing lies beyond it."""

    def unseen_tail(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _anticipated_in_mean(self, function: Floats) -> float:
        """The runs know nothing of a very uncertain row, unless it happened to be drawn."""
        control, values = self.control_variate, self.distribution.values
        reach = max(self.error_inflation, 1.0) * control.deviations
        low, high = (np.interp(control.values + side * reach, values, function) for side in (-1, 1))
        by_rows = float(control.variance_factors @ (high - low) ** 2) / 4
        return max(by_rows, super()._anticipated_in_mean(function))

    def _anticipated_in_exceedance(self, threshold: float, is_atom: bool) -> float:
        variance = self.control_variate.exceedance_variances[self._cells_nearest(threshold)].sum()
        row = self.row_masses[np.abs(self.losses - threshold).argmin()]
        # Errors that are larger by some factor let that many times more rows cross. The unseen
        # rows stand for two standard errors.
        unseen = tuning.UNSEEN_ROWS * row / 2
        return float(max(self.error_inflation, 1.0) * variance + unseen**2)
