"""Each input's own law as a table, against which its behaviour in the tail is judged."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from surrogate_is.utils.checks import Floats

# Out to the deepest level allowed, in steps that are fine beside any standard error.
SCORES = np.linspace(-6, 6, 481)
MASSES = special.softmax(-(SCORES**2) / 2)


@dataclass(frozen=True, eq=False)
class Nominal:
    """`quantiles`, of shape (len(SCORES), d), holds each input at each of the normal `SCORES`.

    `probabilities` has the exact ones of an input's categories, by its place, and `known_means` the
    finite means that are known more exactly than the table would give them.
    """

    quantiles: Floats
    probabilities: dict[int, Floats] = field(default_factory=dict)
    known_means: dict[int, float] = field(default_factory=dict)

    @property
    def means(self) -> Floats:
        # From the median, so that a constant's mean is that very number.
        medians = self.quantiles[len(SCORES) // 2]
        means = medians + MASSES @ (self.quantiles - medians)
        means[list(self.known_means)] = list(self.known_means.values())
        return np.where(np.abs(means) < 1e-12 * np.ptp(self.quantiles, axis=0), 0.0, means)

    def scores(self, inputs: Floats) -> Floats:
        """The normal score of each entry. An atom takes the mean score of its probability."""
        columns = []
        for values, quantiles in zip(inputs.T, self.quantiles.T, strict=True):
            distinct, atom = np.unique(quantiles, return_inverse=True)
            means = np.bincount(atom, MASSES * SCORES) / np.bincount(atom, MASSES)
            columns.append(np.interp(values, distinct, means))
        return np.column_stack(columns)

    def values(self, scores: Floats) -> Floats:
        """The inputs that have these normal scores, one each. A discrete input stays on an atom."""
        values = []
        for score, quantiles in zip(scores, self.quantiles.T, strict=True):
            is_discrete = (np.diff(quantiles[np.abs(SCORES) < 2]) == 0).any()
            nearest = quantiles[np.abs(SCORES - score).argmin()]
            values.append(nearest if is_discrete else np.interp(score, SCORES, quantiles))
        return np.array(values)
