"""Weighted simulator runs, and the sampling error of a weighted sum over them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, special

from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.utils.checks import Floats, Integers

# Pairs give one degree of freedom each, and Student's t on fewer than this is too wide to use.
_FEWEST_DEGREES_OF_FREEDOM = 4.0
_NEIGHBOURS = 5
_TOP_VALUES = 5
_BY_RUN = (
    *("inputs", "losses", "strata", "points", "slips"),
    *("run_id", "seed", "ids", "row_masses", "inclusion_probabilities"),
)

NOT_DRAWN = -1
"""The stratum of a run that was picked to teach a surrogate. It has no weight."""
NEGLIGIBLE_WEIGHT = 1e-14
"""Far below the smallest tail probability that a measure may have, and above rounding."""

SLIP_CHANCES = 0.5 ** np.arange(2, 14)
"""The chances of ever larger errors in a run's predicted rank, in stores of format 1."""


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
        Those that were not drawn at random have `NOT_DRAWN`.
    pool_shifts : ndarray of shape (n, groups)
        How each weight would change had only one of the pool's independent groups been used.
        It has no columns where the runs were not chosen from a pool.
    names : tuple of str
        Of the columns of `inputs`.
    points : ndarray of shape (n, dimension)
        The independent standard normals behind `inputs`. NaN for a run made under another law.
    lines : dict of ndarray of shape (n,)
        The losses by business line, if the simulator gives them.
    slips : ndarray of shape (n, 1 + len(SLIP_CHANCES))
        Empty, but for rounds stored in format 1, which have no first guess. There it is the normal
        score that each loss was predicted to have, and the worse ones to which it could slip.
    stages : tuple of (calls, rows, share)
        After each round: the calls spent, and the rows and share of the weight that it covers.
    interpolates : bool
        Whether a quantile with too few runs beyond it to be bounded may lie between two runs.
    run_id, seed, ids, codes
        As in `Runs`.
    row_masses, inclusion_probabilities : ndarray of shape (n,)
        For a scenario table, each row's probability, and the chance that it had of being valued.
    """

    inputs: Floats
    losses: Floats
    weights: Floats
    strata: Integers
    pool_shifts: Floats
    names: tuple[str, ...] = ()
    points: Floats = field(default_factory=lambda: np.empty((0, 0)))
    lines: dict[str, Floats] = field(default_factory=dict)
    slips: Floats = field(default_factory=lambda: np.empty((0, 0)))
    stages: tuple[tuple[int, int, float], ...] = ()
    interpolates: bool = False
    run_id: Integers = field(default_factory=lambda: np.empty(0, int))
    seed: Integers = field(default_factory=lambda: np.empty(0, int))
    ids: np.ndarray | None = None
    codes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    row_masses: Floats = field(default_factory=lambda: np.empty(0))
    inclusion_probabilities: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def independent(cls, losses: Floats, weights: Floats) -> "Sample":
        """Independent draws from one law, with no record of their inputs."""
        nothing = np.empty((len(losses), 0))
        return cls(nothing, losses, weights, np.zeros(len(losses), dtype=int), nothing)

    def __len__(self) -> int:
        return len(self.losses)

    def __repr__(self) -> str:
        return f"<Sample of {len(self):,} weighted runs>"

    @property
    def is_whole(self) -> bool:
        """Whether it is every row of a table, and so has no error."""
        return bool(self.inclusion_probabilities.size and (self.inclusion_probabilities == 1).all())

    def with_failures_at(self, loss: float) -> Self:
        """The sample as it would be had every failed run given `loss`."""
        return replace(self, losses=np.where(np.isnan(self.losses), loss, self.losses))

    def negated(self) -> Self:
        """The sample of minus the loss."""
        return replace(self, losses=-self.losses)

    def facing(self, tail: str) -> Self:
        """What estimates are made from: the random runs, with larger losses the worse ones."""
        is_drawn = self.strata != NOT_DRAWN
        drawn = self if is_drawn.all() else self._take(is_drawn)
        return drawn if tail == "upper" else drawn.negated()

    def first(self, rows: int, share: float) -> "Sample":
        """The sample as it stood at one of `stages`."""
        return self._take(slice(rows), share)

    def runs_alone(self) -> "Sample":
        """The sample without anything that a surrogate guessed."""
        return self

    @cached_property
    def distribution(self) -> WeightedDistribution:
        """The law of the loss that the runs describe."""
        return WeightedDistribution(self.losses, self.weights)

    @cached_property
    def weights_from_the_top(self) -> Floats:
        """Weights by falling loss. Among ties the lightest lead: they were drawn deepest."""
        return self.weights[np.lexsort((self.weights, -self.losses))]

    def resolution(self, tail_probability: float) -> float:
        """The typical weight of the runs around a quantile: the finest step in probability."""
        weights = self.weights_from_the_top
        if weights.sum() < tail_probability / 2:
            return tail_probability  # The runs all lie far beyond the quantile, and miss it.
        if len(self.distribution.values) > 1:
            index = min(int(np.searchsorted(np.cumsum(weights), tail_probability)), len(self) - 1)
            weights = weights[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS + 1]
        # Weights so small that their squares underflow say as little as none.
        squares = float(weights @ weights)
        return squares / float(weights.sum()) if squares > 1e-200 else 1 / len(self)

    def spread(self, scores: Floats) -> Spread:
        """The error of `weights @ scores`: that within strata, plus the pool's."""
        return self._spread_of(*self._deviations(scores))

    def spread_of_mean(self, heights: Floats) -> Spread:
        """The same for a function of the loss, given by its `heights` at `distribution.values`.

        A well-ranked discrete loss is constant within nearly every stratum, so pairs agree. Yet
        each step up to an atom falls anywhere in its stratum, which sets a floor.
        """
        distribution = self.distribution
        spread, is_atom = (
            self.spread(heights[distribution.position]),
            np.bincount(distribution.position) > 1,
        )
        typical = np.bincount(distribution.position, self.weights**2) / distribution.masses.clip(
            min=1e-300
        )
        steps = (typical[1:] * np.diff(heights))[is_atom[1:]]
        return spread._replace(variance=max(spread.variance, float(steps @ steps) / 3))

    def spread_of_exceedance(self, threshold: float) -> Spread:
        """The same for the probability of a loss above `threshold`."""
        return self.spread((self.losses > threshold).astype(float))

    def vouches_for(self, loss: float) -> bool:
        """Whether the law is known near `loss` more finely than the runs' weights would give it."""
        return False

    @cached_property
    def possible_losses(self) -> Floats:
        """The values, ascending, at which an interval may end."""
        return self.distribution.values

    @cached_property
    def smooth_distribution(self) -> WeightedDistribution:
        """A law of about the same shape as `distribution`, with the finest steps that are known."""
        return self.distribution

    def beyond_the_largest_run(self) -> tuple[float, float]:
        """About how much probability the sample cannot see, and how far past it that lies."""
        values, masses = (
            self.distribution.values[-_TOP_VALUES:],
            self.distribution.masses[-_TOP_VALUES:],
        )
        # Tied top runs are a cap, with nothing beyond it.
        if len(values) < 2 or np.count_nonzero(self.losses == values[-1]) > 1:
            return 0.0, 0.0
        return min(masses[-1], 1.0), float(np.average(values[1:] - values[0], weights=masses[1:]))

    def rounding_variance(self, shares: Floats) -> float:
        """That of a mixture of quantiles with these shares, from a law that is held in cells."""
        return 0.0

    def hidden_error(self, heights: Floats) -> float:
        """The standard error that slips would give a weighted sum of `heights`.

        Heavy runs in the body seldom turn out to lie in the tail. A sample in which none did is
        too low, and its own spread does not show it. The surrogate's record does.
        """
        if not self.slips.size:
            return 0.0
        reached = heights[self._slip_positions]
        rises = self.weights[:, None] * (reached[:, 1:] - reached[:, :1])
        return float(linalg.norm((rises * np.sqrt(SLIP_CHANCES)).ravel(), check_finite=False))

    def correlation(self, first: Floats, second: Floats) -> float:
        """The correlation between the errors of two functions of the loss, given as heights."""
        one, other = (np.concatenate(self._error_terms(h)) for h in (first, second))
        norms = np.linalg.norm(one) * np.linalg.norm(other)
        return float(one @ other / norms) if norms else 0.0

    @cached_property
    def _slip_positions(self) -> Integers:
        return np.searchsorted(-self.distribution.above, -special.ndtr(-self.slips.astype(float)))

    def _spread_of(self, within: Floats, pool: Floats) -> Spread:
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

    def _take(self, rows: Any, share: float = 1.0) -> Self:
        """Some of the runs, which held `share` of the weight."""
        kept = {
            name: column[rows]
            for name in _BY_RUN
            if (column := getattr(self, name)) is not None and len(column)
        }
        return replace(
            self,
            **kept,
            weights=self.weights[rows] / share,
            pool_shifts=self.pool_shifts[rows] / share,
            lines={name: line[rows] for name, line in self.lines.items()},
            stages=(),
        )

    def _error_terms(self, heights: Floats) -> tuple[Floats, Floats]:
        return self._deviations(heights[self.distribution.position])

    def _deviations(self, scores: Floats) -> tuple[Floats, Floats]:
        """Terms, one per run and one per pool group, whose squares add up to the variance."""
        if abs(self.weights.sum() - 1) < 1e-9:
            # The total weight is fixed, so a constant in the scores carries no error.
            scores = scores - (self.weights @ scores if np.ptp(scores) else scores[0])
        shifts = scores @ self.pool_shifts
        return self._within_strata(self.weights * scores), self._between_groups(shifts)

    def _within_strata(self, terms: Floats) -> Floats:
        if self.inclusion_probabilities.size:
            # The surer a row was to be valued, the less it could have been otherwise.
            terms = terms * np.sqrt(1 - self.inclusion_probabilities)
        sizes = np.bincount(self.strata)[self.strata]
        means = np.bincount(self.strata, terms)[self.strata] / sizes
        return np.where(sizes > 1, (terms - means) * np.sqrt(sizes / (sizes - 1).clip(1)), terms)

    @staticmethod
    def _between_groups(shifts: Floats) -> Floats:
        return shifts / np.sqrt(max(len(shifts) * (len(shifts) - 1), 1))
