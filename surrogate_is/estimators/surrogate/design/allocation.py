"""Neyman's allocation of the runs, by the predictive variance of the measures' influence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate_is import tuning
from surrogate_is.measures.base import SMALLEST_TAIL_PROBABILITY, Measure
from surrogate_is.proposals.pool import Pool
from surrogate_is.samples.control_variate import MIDDLE, QUANTILE_MASSES
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.utils.arrays import TINY, by_blocks
from surrogate_is.utils.checks import Floats

# So many cells of a pool place a level far more finely than a surrogate's errors do.
_CELLS = 1024


@dataclass(frozen=True, eq=False)
class NeymanAllocation:
    """The predictive distribution of the loss, and the measures' influence functions h under it.

    The error of a measure's estimate is that of the mean of h(loss). For a probability or a VaR, h
    is a step, and for expected shortfall it is the excess over the VaR.

    Attributes
    ----------
    functions : ndarray of shape (influence functions, len(distribution.values))
        Measured from the median, in units of their own standard deviations.
    tail_probabilities : list of float
        The one that each measure needs.
    """

    errors: ErrorModel
    distribution: WeightedDistribution
    functions: Floats
    tail_probabilities: list[float]

    @classmethod
    def of(cls, errors: ErrorModel, pool: Pool, measures: Sequence[Measure]) -> "NeymanAllocation":
        """From the pool's predictions, each spread by its error."""
        order = pool.order
        starts = np.arange(0, len(order), max(len(order) // _CELLS, 1))
        masses = np.add.reduceat(pool.masses[order], starts)
        # Each cell is represented by the point at the middle of its mass.
        middles = np.searchsorted(np.cumsum(pool.masses[order]), np.cumsum(masses) - masses / 2)
        chosen = order[middles.clip(max=len(order) - 1)]
        latents = pool.latents.ravel()[chosen]
        quantiles = errors.quantiles(latents, errors.deviations(pool.flat_points[chosen], latents))
        spread = np.outer(masses, QUANTILE_MASSES)
        distribution = WeightedDistribution(quantiles.ravel(), spread.ravel())
        functions = [
            _standardised(function, distribution)
            for measure in measures
            for function in measure.influence_functions(distribution)
        ]
        tail_probabilities = [measure.tail_probability(distribution) for measure in measures]
        return cls(errors, distribution, np.array(functions), tail_probabilities)

    def variances(self, latents: Floats, deviations: Floats) -> Floats:
        """v = Var h(loss) at points with these predictions, of shape (influence functions, m)."""

        def of_block(latents: Floats, deviations: Floats) -> Floats:
            quantiles = self.errors.quantiles(latents, deviations)
            # Most points cannot cross a level, which their outermost quantiles show.
            may_cross = np.ptp(self._at(quantiles[:, [0, MIDDLE, -1]]), axis=2).any(axis=0)
            h = self._at(quantiles[may_cross])
            variances = np.zeros((len(latents), len(h)))
            variances[may_cross] = ((h - (h @ QUANTILE_MASSES)[..., None]) ** 2 @ QUANTILE_MASSES).T
            return variances

        return by_blocks(of_block, latents, deviations).T

    def allocate(self, variances: Floats, masses: Floats, n: int) -> tuple[Floats, Floats]:
        """Share the runs in proportion to m times the root of v (Neyman, 1934).

        Several influence functions' v are added, each over the variance that is left in it. That
        minimises the product of those variances.

        Returns
        -------
        shares : ndarray of shape (m,)
            They add up to 1, or are all 0 if nothing is uncertain.
        left : ndarray of shape (influence functions,)
            The variance that `n` runs so drawn would leave in each.
        """
        left = (np.sqrt(variances) @ masses) ** 2 / n
        # The priorities depend on the shares, and a few passes settle both.
        for _ in range(3):
            density = np.sqrt(1 / (left + self.least_variances) @ variances)
            if not density.any():
                return density, left
            density /= density @ masses
            left = (variances / density.clip(min=TINY)) @ masses / n
        return density * masses, left

    def at_predictions(self, pool: Pool) -> Floats:
        """h at the pool's predictions, of shape (influence functions, m)."""
        return self._at(self.errors.losses(pool.latents.ravel()))

    def variances_of(self, pool: Pool) -> Floats:
        """The variance that this pool leaves in the mean of each."""
        return np.array([pool.variance(h) for h in self.at_predictions(pool)])

    @cached_property
    def least_variances(self) -> Floats:
        """Roughly the same for any full pool."""
        return (tuning.POOL_ERROR * (np.abs(self.functions) @ self.distribution.masses)) ** 2 + TINY

    def _at(self, losses: Floats) -> Floats:
        """h at each loss, along a new first axis."""
        edges, levels = self._steps
        return levels.take(np.searchsorted(edges, losses), axis=1)

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """Where any h changes, and their values between. None does in the body, as a rule."""
        values = self.distribution.values
        before = np.flatnonzero(np.diff(self.functions).any(axis=0))
        return (values[before] + values[before + 1]) / 2, self.functions[:, np.append(before, -1)]


def _standardised(h: Floats, distribution: WeightedDistribution) -> Floats:
    if not np.ptp(h) > 0:
        # The threshold lies past every prediction, so the nearest of them are the place to look.
        h = 1.0 * (distribution.values >= distribution.quantile(SMALLEST_TAIL_PROBABILITY))
    h, masses = distribution.from_median(h) / (np.ptp(h) or 1.0), distribution.masses
    return h / (np.sqrt(max(float(masses @ h**2 - (masses @ h) ** 2), 0.0)) or 1.0)
