"""What the runs so far have taught: a surrogate, its errors, and a tilted mixture."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from surrogate_is.estimators.surrogate.design.allocation import Forecast
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.normals import Widened, normal_score, sobol_normals
from surrogate_is.proposals.pool import Pool
from surrogate_is.proposals.tilting import TiltedMixture, climb
from surrogate_is.samples.distribution import Law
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
        widened: Widened,
        rng: np.random.Generator,
    ) -> "Design":
        errors = ErrorModel.of(selection)

        def is_high_enough(pool: Pool, theta: float) -> bool:
            law = Law(errors.losses(pool.severities.ravel()), pool.masses)
            return all(_is_reached(measure, law, theta) for measure in measures)

        mixture = climb(selection.surrogate.severity, widened, is_high_enough, rng)
        return cls(selection, errors, mixture.pool, measures, mixture)

    @cached_property
    def forecast(self) -> Forecast:
        """By the chains' own draws."""
        return Forecast.of(self.errors, self.pool, self.measures)

    @cached_property
    def deviations(self) -> Floats:
        """Of the error at each of the chains' draws."""
        pool = self.pool
        return self.errors.deviations(pool.flat_points, pool.severities.ravel())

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
        return (Widened.reaching(1, score).scale * points).clip(-reach, reach)

    def may_run(self, points: Floats, picked: Floats) -> np.ndarray:
        """Which points are open to a run, once those `picked` are taken."""
        return np.ones(len(points), bool)

    def _variances(self, deviations: Floats) -> Floats:
        """Of shape (aims, draws), were the errors at the chains' draws of these sizes."""
        severities = self.pool.severities.ravel()
        return self.forecast.variances(self.errors.prospects(severities, deviations))

    def variances_left(self, runs: int) -> Floats:
        """What an audit of `runs` runs would leave in each aim."""
        variances = self._variances(self.deviations)
        return self.forecast.allocate(variances, self.pool.masses, runs)[1]


def _is_reached(measure: Measure, law: Law, theta: float) -> bool:
    """Whether the measure's level, and nearly all of its influence, lie within reach of `theta`."""
    if theta < normal_score(measure.depth(law)):
        return False
    beyond = law.above < special.ndtr(-theta - 1)
    for aim in measure.aims(law):
        influence = law.masses * np.abs(aim - aim[law.locate(0.5)])
        if influence[beyond].sum() > _INFLUENCE_BEYOND * influence.sum():
            return False
    return True
