"""How much worse than predicted a loss can turn out, by the surrogate's held-out record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from surrogate_is.checks import Floats
from surrogate_is.samples.law import Law
from surrogate_is.samples.sample import SLIP_CHANCES
from surrogate_is.surrogates.selection import Selection

# Errors count within this many normal scores of the levels. Surrogates neglect what lies farther.
_REACH = 2.0


@dataclass(frozen=True, eq=False)
class Slips:
    """Errors in normal scores, which unlike those in the loss carry over from tail to body.

    Attributes
    ----------
    targets, scores : ndarray of shape (g,)
        The normal score at each value of the surrogate's target.
    sizes : ndarray of shape (len(SLIP_CHANCES),)
    """

    targets: Floats
    scores: Floats
    sizes: Floats

    @classmethod
    def of(cls, selection: Selection, law: Law, depths: Sequence[float]) -> "Slips":
        """From the held-out runs, given the law of the target and the measures' depths."""
        levels = -special.ndtri(np.clip(depths, 1e-10, 0.5))
        grid = np.arange(-3, levels.max() + _REACH, 0.25)
        targets, first = np.unique([law.quantile(s) for s in special.ndtr(-grid)], True)
        predicted, seen = (
            np.interp(values, targets, grid[first]).clip(min=levels.min() - _REACH)
            for values in (selection.held_out, selection.targets)
        )
        errors = seen - predicted
        # Each chance stands for the errors from the quantile at twice it to the one at itself.
        sizes = np.quantile(errors, 1 - np.sqrt(2) * SLIP_CHANCES) - np.median(errors)
        return cls(targets, grid[first], sizes)

    def prospects(self, severities: Floats) -> Floats:
        """For runs with these predictions, the rows of `Sample.prospects`."""
        scores = np.interp(severities, self.targets, self.scores)
        return (scores[:, None] + np.append(0.0, self.sizes)).astype(np.float32)
