"""How much of each measure is in doubt at each point, by the error model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrogate_is.measures.base import Measure
from surrogate_is.proposals.pool import Pool
from surrogate_is.samples.control_variate import MIDDLE, QUANTILE_MASSES
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.utils.checks import Floats

# A pool's points are merged into this many cells to forecast the law.
_CELLS = 1024
# A level that the predictions never reach is looked for beyond this tail probability.
_DEEPEST = 1e-9
# About the relative error of a full pool. A smaller error from the runs would be of no use.
_POOL_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class NeymanAllocation:
    """The law of the loss, and what each loss means for each aim.

    An aim is the influence function of a measure: the error of an estimate is that of its mean.

    Attributes
    ----------
    influence_functions : ndarray of shape (aims, len(law.values))
        Measured from the median, in units of their own standard deviations.
    tail_probabilities : list of float
        The tail probability that each measure needs.
    """

    errors: ErrorModel
    distribution: WeightedDistribution
    influence_functions: Floats
    tail_probabilities: list[float]

    @classmethod
    def of(cls, errors: ErrorModel, pool: Pool, measures: Sequence[Measure]) -> "NeymanAllocation":
        """From the pool's predictions, each spread by its error."""
        starts = np.arange(0, len(pool.order), max(len(pool.order) // _CELLS, 1))
        masses = np.add.reduceat(pool.masses[pool.order], starts)
        # Each cell is represented by the point at the middle of its mass.
        middles = np.searchsorted(
            np.cumsum(pool.masses[pool.order]), np.cumsum(masses) - masses / 2
        )
        chosen = pool.order[middles.clip(max=len(pool.order) - 1)]
        latents = pool.latents.ravel()[chosen]
        deviations = errors.deviations(pool.flat_points[chosen], latents)
        quantiles = errors.quantiles(latents, deviations)
        distribution = WeightedDistribution(
            quantiles.ravel(), np.outer(masses, QUANTILE_MASSES).ravel()
        )
        influence_functions = [
            _standardised(aim, distribution)
            for measure in measures
            for aim in measure.influence_functions(distribution)
        ]
        return cls(
            errors,
            distribution,
            np.array(influence_functions),
            [measure.tail_probability(distribution) for measure in measures],
        )

    def heights(self, losses: Floats) -> Floats:
        """Each aim at each loss, along a new first axis."""
        edges, heights = self._steps
        return heights.take(np.searchsorted(edges, losses), axis=1)

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """Where any aim changes, and the heights between. None does in the body, as a rule."""
        values, before = (
            self.distribution.values,
            np.flatnonzero(np.diff(self.influence_functions).any(axis=0)),
        )
        return (values[before] + values[before + 1]) / 2, self.influence_functions[
            :, np.append(before, -1)
        ]

    def variances(self, quantiles: Floats) -> Floats:
        """Of shape (aims, points): the variance of each aim at points with these prospects."""
        # Most points cannot cross a level, which their outermost prospects show.
        may_cross = np.ptp(self.heights(quantiles[:, [0, MIDDLE, -1]]), axis=2).any(axis=0)
        heights = self.heights(quantiles[may_cross])
        variances = np.zeros((len(self.influence_functions), len(quantiles)))
        variances[:, may_cross] = (
            heights - (heights @ QUANTILE_MASSES)[..., None]
        ) ** 2 @ QUANTILE_MASSES
        return variances

    def guessed_heights(self, pool: Pool) -> Floats:
        """Of shape (aims, points): each aim at the pool's predictions."""
        return self.heights(self.errors.losses(pool.latents.ravel()))

    def variances_of_guess(self, pool: Pool) -> Floats:
        """The variance that this pool leaves in each aim."""
        return np.array([pool.variance(heights) for heights in self.guessed_heights(pool)])

    def pool_variances(self) -> Floats:
        """Roughly the variance that any full pool leaves in each aim."""
        return (
            _POOL_ERROR * (np.abs(self.influence_functions) @ self.distribution.masses)
        ) ** 2 + 1e-300

    def allocate(self, variances: Floats, masses: Floats, runs: int) -> tuple[Floats, Floats]:
        """Neyman's allocation, for the least product of the aims' variances.

        Returns
        -------
        shares : ndarray of shape (points,)
            Of the runs.
        left : ndarray of shape (aims,)
            The variance that `runs` random runs would leave in each aim.
        """
        left = (np.sqrt(variances) @ masses) ** 2 / runs
        # Each aim's priority is one over its variance, which a few passes settle.
        for _ in range(3):
            priorities = 1 / (left + self.pool_variances())
            density = np.sqrt(priorities @ variances)
            if not density.any():
                return masses, left
            density /= density @ masses
            left = (variances / density.clip(min=1e-300)) @ masses / runs
        return density * masses, left


def _standardised(aim: Floats, distribution: WeightedDistribution) -> Floats:
    if not np.ptp(aim) > 0:
        # The threshold lies past every prediction, so the nearest of them are the place to look.
        aim = 1.0 * (distribution.values >= distribution.quantile(_DEEPEST))
    aim = (aim - aim[distribution.locate(0.5)]) / (np.ptp(aim) or 1.0)
    return aim / (
        np.sqrt(max(distribution.masses @ aim**2 - (distribution.masses @ aim) ** 2, 0.0)) or 1.0
    )
