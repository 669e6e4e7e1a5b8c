"""Weighted simulator runs, and the sampling error of a weighted sum over them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from surrogate_is.checks import Floats, Integers
from surrogate_is.measures.law import Law

# Pairs give one degree of freedom each, and Student's t on fewer than this is too wide to use.
_FEWEST_DEGREES_OF_FREEDOM = 4.0
_NEIGHBOURS = 5


class Spread(NamedTuple):
    """What a sample says about the error of one weighted sum."""

    variance: float
    degrees_of_freedom: float
    skewness: float


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Simulator runs with the probability that each stands for.

    Attributes
    ----------
    inputs : ndarray of shape (n, d)
    losses : ndarray of shape (n,)
        NaN for a run that failed.
    weights : ndarray of shape (n,)
        Probabilities: their sum over the runs with a loss above y estimates P(loss > y).
    strata : ndarray of shape (n,)
        Runs with the same label, counted from 0, are independent draws from one law.
    pool_shifts : ndarray of shape (n, groups)
        How each weight would change had only one of the pool's independent groups been used.
        It has no columns where the runs were not chosen from a pool.
    names : tuple of str
        Of the columns of `inputs`.
    points : ndarray of shape (n, dimension)
        The independent standard normals behind `inputs`.
    lines : dict of ndarray of shape (n,)
        The losses by business line, if the simulator gives them.
    stages : tuple of (calls, rows, share)
        After each round: the calls spent, and the rows and share of the weight that it covers.
    """

    inputs: Floats
    losses: Floats
    weights: Floats
    strata: Integers
    pool_shifts: Floats
    names: tuple[str, ...] = ()
    points: Floats = field(default_factory=lambda: np.empty((0, 0)))
    lines: dict[str, Floats] = field(default_factory=dict)
    stages: tuple[tuple[int, int, float], ...] = ()

    @classmethod
    def independent(cls, losses: Floats, weights: Floats) -> "Sample":
        """Independent draws from one law, with no record of their inputs."""
        nothing = np.empty((len(losses), 0))
        return cls(nothing, losses, weights, np.zeros(len(losses), dtype=int), nothing)

    def __len__(self) -> int:
        return len(self.losses)

    def __repr__(self) -> str:
        return f"<Sample of {len(self):,} weighted runs>"

    def with_failures_at(self, loss: float) -> "Sample":
        """The sample as it would be had every failed run given `loss`."""
        return replace(self, losses=np.where(np.isnan(self.losses), loss, self.losses))

    def first(self, rows: int, share: float) -> "Sample":
        """The sample as it stood at one of `stages`."""
        weights, shifts = self.weights[:rows] / share, self.pool_shifts[:rows] / share
        return Sample(self.inputs[:rows], self.losses[:rows], weights, self.strata[:rows], shifts)

    @cached_property
    def law(self) -> Law:
        """The law of the loss that the runs describe."""
        return Law(self.losses, self.weights)

    @cached_property
    def weights_from_the_top(self) -> Floats:
        """Weights by falling loss. Among ties the lightest lead: they were drawn deepest."""
        return self.weights[np.lexsort((self.weights, -self.losses))]

    def resolution(self, tail_probability: float) -> float:
        """The typical weight of the runs around a quantile: the finest step in probability."""
        weights = self.weights_from_the_top
        if len(self.law.values) > 1:
            index = min(int(np.searchsorted(np.cumsum(weights), tail_probability)), len(self) - 1)
            weights = weights[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS + 1]
        return float(weights @ weights / weights.sum()) if weights.any() else 1 / len(self)

    def spread(self, scores: Floats) -> Spread:
        """The error of `weights @ scores`: that within strata, plus the pool's."""
        within, pool = self._deviations(scores)
        unit = max(np.abs(within).max(), np.abs(pool).max(initial=0.0))
        if unit == 0:
            return Spread(0.0, np.inf, 0.0)
        # In units of the largest deviation, fourth powers of very large losses stay finite.
        within, pool = within / unit, pool / unit
        sizes = np.bincount(self.strata)
        parts = np.append(np.bincount(self.strata, within**2), pool @ pool)
        freedoms = np.append(sizes, len(pool)).clip(min=2) - 1
        variance = parts.sum()
        freedom = variance**2 / (parts**2 / freedoms).sum()
        # A pair cannot show which way it is skewed, so assume the way that losses usually are.
        cubes = np.where(sizes[self.strata] == 2, np.abs(within), within) ** 3
        return Spread(
            float(variance * unit**2),
            float(max(freedom, min(_FEWEST_DEGREES_OF_FREEDOM, len(self) - 1))),
            float(cubes.sum() / variance**1.5),
        )

    def correlation(self, first: Floats, second: Floats) -> float:
        """The correlation between the errors of two weighted sums."""
        one, other = (np.concatenate(self._deviations(scores)) for scores in (first, second))
        norms = np.linalg.norm(one) * np.linalg.norm(other)
        return float(one @ other / norms) if norms else 0.0

    def _deviations(self, scores: Floats) -> tuple[Floats, Floats]:
        """Terms, one per run and one per pool group, whose squares add up to the variance."""
        if abs(self.weights.sum() - 1) < 1e-9:
            # The total weight is fixed, so a constant in the scores carries no error.
            scores = scores - (self.weights @ scores if np.ptp(scores) else scores[0])
        terms = self.weights * scores
        sizes = np.bincount(self.strata)[self.strata]
        means = np.bincount(self.strata, terms)[self.strata] / sizes
        within = np.where(sizes > 1, (terms - means) * np.sqrt(sizes / (sizes - 1).clip(1)), terms)
        groups = self.pool_shifts.shape[1]
        return within, scores @ self.pool_shifts / np.sqrt(max(groups * (groups - 1), 1))
