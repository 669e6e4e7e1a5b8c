"""What the runs so far have taught: a surrogate, its errors, and a tilted mixture."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from surrogate_is.estimators.surrogate.design.allocation import NeymanAllocation
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.normals import ScaledNormal, normal_score, sobol_normals
from surrogate_is.proposals.pool import Pool
from surrogate_is.proposals.tilting import TiltedMixture, build_tilted_mixture
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats

# The tilts stop once less than this share of each measure's influence lies beyond their reach.
_INFLUENCE_BEYOND = 2e-3
# The chains place a level to about this many normal scores, so narrower aim would be misplaced.
_CHAIN_BLUR = 0.03
# No input goes more normal scores than this past the deepest level. Under 1% of the tail is there.
_FARTHEST = 1.5


@dataclass(frozen=True, eq=False)
class Design:
    """All that a round is chosen from."""

    selection: Selection
    errors: ErrorModel
    pool: Pool
    measures: Sequence[Measure]
    mixture: TiltedMixture | None = None

    @classmethod
    def build(
        cls,
        selection: Selection,
        measures: Sequence[Measure],
        scaled_normal: ScaledNormal,
        rng: np.random.Generator,
    ) -> "Design":
        errors = ErrorModel.of(selection)

        def is_high_enough(pool: Pool, theta: float) -> bool:
            distribution = WeightedDistribution(errors.losses(pool.latents.ravel()), pool.masses)
            return all(_is_reached(measure, distribution, theta) for measure in measures)

        mixture = build_tilted_mixture(
            selection.surrogate.latent, scaled_normal, is_high_enough, rng
        )
        return cls(selection, errors, mixture.pool, measures, mixture)

    @cached_property
    def allocation(self) -> NeymanAllocation:
        """By the chains' own draws."""
        return NeymanAllocation.of(self.errors, self.pool, self.measures)

    @cached_property
    def deviations(self) -> Floats:
        """Of the error at each of the chains' draws."""
        pool = self.pool
        return self.errors.deviations(pool.flat_points, pool.latents.ravel())

    @cached_property
    def blurred_variances(self) -> Floats:
        """The aims' variances at each draw, allowing for the chains' own error in the levels."""
        return self._variances(np.hypot(self.deviations, _CHAIN_BLUR * self.pool.slopes))

    def far_points(self, count: int, score: float, rng: np.random.Generator) -> Floats:
        """Points that reach this normal score along every input.

        They need no weights, so unlike an audit's they can do that however many inputs there are.
        """
        points = sobol_normals(count, self.pool.points.shape[2], rng)
        reach = score + _FARTHEST
        return (ScaledNormal.reaching(1, score).scale * points).clip(-reach, reach)

    def may_run(self, points: Floats, picked: Floats) -> np.ndarray:
        """Which points are open to a run, once those `picked` are taken."""
        return np.ones(len(points), bool)

    def _variances(self, deviations: Floats) -> Floats:
        """Of shape (aims, draws), were the errors at the chains' draws of these sizes."""
        latents = self.pool.latents.ravel()
        return self.allocation.variances(self.errors.quantiles(latents, deviations))

    def variances_left(self, runs: int) -> Floats:
        """What an audit of `runs` runs would leave in each aim."""
        variances = self._variances(self.deviations)
        return self.allocation.allocate(variances, self.pool.masses, runs)[1]


def _is_reached(measure: Measure, distribution: WeightedDistribution, theta: float) -> bool:
    """Whether the measure's level, and nearly all of its influence, lie within reach of `theta`."""
    if theta < normal_score(measure.tail_probability(distribution)):
        return False
    beyond = distribution.above < special.ndtr(-theta - 1)
    for aim in measure.influence_functions(distribution):
        influence = distribution.masses * np.abs(aim - aim[distribution.locate(0.5)])
        if influence[beyond].sum() > _INFLUENCE_BEYOND * influence.sum():
            return False
    return True
