"""Estimated means of several columns, with errors that carry over to any mix of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from surrogate_is.utils.checks import Floats

# An error below this share of its mean is only what rounding leaves of none.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Means:
    """Means under a measure's weighting.

    Attributes
    ----------
    terms : tuple of ndarray of shape (..., columns)
        What the errors are made of. They are linear in the columns.
    variances : callable
        From such terms to the variance of each column.
    runs : float
        About how many runs the means rest on.
    """

    values: Floats
    terms: tuple[Floats, ...]
    variances: Callable[..., Floats]
    runs: float

    def __getitem__(self, columns: slice) -> "Means":
        return self.mapped(lambda terms: terms[..., columns])

    def mapped(self, linear: Callable[[Floats], Floats]) -> "Means":
        """The means of other columns, which `linear` makes of these along the last axis."""
        return replace(self, values=linear(self.values), terms=tuple(map(linear, self.terms)))

    @property
    def errors(self) -> Floats:
        errors = np.sqrt(self.variances(*self.terms))
        return np.where(errors > _ROUNDING * np.abs(self.values), errors, 0.0)
