"""The design under a law: pools of points from an exponentially tilted mixture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from surrogate_is import tuning
from surrogate_is.engine.population import Population
from surrogate_is.estimators.surrogate.design.allocation import NeymanAllocation
from surrogate_is.estimators.surrogate.design.base import FULL_POOL_COST, Design, Pools
from surrogate_is.estimators.surrogate.design.defensive_mixture import defensive_shares
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.mixture import fit_mixture
from surrogate_is.proposals.normals import ScaledNormal, normal_score, sobol_normals
from surrogate_is.proposals.pool import GROUPS, Pool
from surrogate_is.proposals.tilting import WALKERS, Latent, TiltedMixture, build_tilted_mixture
from surrogate_is.samples.distribution import WeightedDistribution
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.surrogates.features import Features
from surrogate_is.surrogates.model import trimmed_mean
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats, Integers

# The tilts stop once less than this share of each measure's influence lies beyond their reach.
_INFLUENCE_BEYOND = 2e-3
# The frame has this many points for each run, within limits, so that its own error is small.
_POINTS_PER_RUN = 16
_FRAME_SIZES, _REFERENCE_SIZES = (2**15, 2**18), (2**14, 2**20)
# Memory allows this many single-precision values. A point takes some besides its own.
_MOST_VALUES, _VALUES_PER_POINT = 10**8, 20
# Nominal microseconds for drawing and weighing a point, and each of its axes.
_POINT_COST, _AXIS_COST = 0.4, 0.02
# A draw of a chain takes this many predictions, and emcee's own microseconds.
_CHAIN_PREDICTIONS, _CHAIN_COST = 3, 2.0
# The reference is large enough once its variance is this share of the runs'.
_VARIANCE_SHARE = 0.025


def most_runs(dimension: int) -> int:
    """The largest sampling round whose frame fits in memory with all of its points per run."""
    return _MOST_VALUES // (_POINTS_PER_RUN * dimension)


@dataclass(frozen=True, eq=False)
class TiltedDesign(Design):
    """The pilot is the Markov chains' own draws. `sampler` is as in `SurrogateIS`."""

    mixture: TiltedMixture
    sampler: str
    is_exhaustive = False

    @classmethod
    def build(
        cls,
        population: Population,
        selection: Selection,
        measures: Sequence[Measure],
        score: float,
        sampler: str,
        rng: np.random.Generator,
        is_rough: bool = False,
    ) -> "TiltedDesign":
        """A rough one has fewer walkers, which are enough to place runs."""
        errors = ErrorModel.of(selection)

        def is_high_enough(pool: Pool, theta: float) -> bool:
            distribution = WeightedDistribution(errors.losses(pool.latents.ravel()), pool.masses)
            return all(_is_reached(measure, distribution, theta) for measure in measures)

        scaled_normal = ScaledNormal.reaching(population.inputs.dimension, score)
        latents = selection.surrogate.latents
        walkers = WALKERS // 3 if is_rough else WALKERS
        mixture = build_tilted_mixture(latents, scaled_normal, is_high_enough, rng, walkers)
        return cls(population, selection, errors, measures, mixture.pool, None, mixture, sampler)

    @property
    def is_learning(self) -> bool:
        """Noise is averaged and not learnt."""
        return self.selection.noise_share < 1 / 2

    def pools(
        self,
        n: int,
        effort: float,
        rng: np.random.Generator,
        extra_cost: float = 0,
        predictors: Sequence[Latent] = (),
    ) -> Pools:
        """Two independent pools, from normals fitted to the chains, or from more chains.

        Any `predictors`, one for each group, give the reference's latents.
        """
        mixture, allocation, pilot = self.mixture, self.allocation, self.pilot
        surrogate, dimension = self.selection.surrogate, self.population.inputs.dimension
        room, left = _MOST_VALUES // (dimension + _VALUES_PER_POINT), self.variances_left(n) + TINY

        def relative_variance(pool: Pool) -> float:
            """The pool's variance over the runs', for the measure where it is largest."""
            return float((allocation.variances_of(pool) / left).max())

        def by_influence(pool: Pool) -> Floats:
            """The shares in which a pool's points give the control variate its least variance."""
            priorities = 1 / (left + allocation.least_variances)
            sizes = np.sqrt(priorities @ allocation.at_predictions(pool) ** 2)
            shares = pool.masses * (sizes + 1e-30)
            return shares / shares.sum()

        def reference_size(trial: Pool, cost: float) -> int:
            cost += _POINT_COST + _AXIS_COST * dimension + extra_cost
            needed = trial.weights.size * relative_variance(trial) / _VARIANCE_SHARE
            affordable = effort * min(FULL_POOL_COST / cost, _REFERENCE_SIZES[1])
            return int(max(min(needed, affordable, room), _REFERENCE_SIZES[0]))

        def finished(frame: Pool, reference: Pool) -> Pools:
            finer = NeymanAllocation.of(self.errors, reference, self.measures)
            return Pools(frame, reference, finer)

        size = max(min(_POINTS_PER_RUN * n, _FRAME_SIZES[1], room), _FRAME_SIZES[0], 2 * n)
        # Half of the points go where the runs will be wanted, and half where the measures lie.
        by_variance = allocation.allocate(self.pilot_variances, pilot.masses, n)[0]
        for_runs = by_variance + defensive_shares(self, pilot, allocation)
        wanted = (for_runs / for_runs.sum() + by_influence(pilot)) / 2
        own = [surrogate.latents] * GROUPS
        if self.sampler == "auto":
            normals = fit_mixture(pilot, wanted, mixture.scaled_normal, rng)
            frame = normals.draw_pool(own, size, rng)
            if relative_variance(frame) <= tuning.CHAIN_HANDICAP * relative_variance(pilot):
                size = reference_size(frame, surrogate.cost)
                if size > 2 * frame.weights.size:
                    # Independent points fit a mixture better than the chains' draws do.
                    normals = fit_mixture(frame, by_influence(frame), mixture.scaled_normal, rng)
                return finished(frame, normals.draw_pool(predictors or own, size, rng))
        shares = list(mixture.shares(wanted))
        sizes = size, reference_size(pilot, _CHAIN_PREDICTIONS * surrogate.cost + _CHAIN_COST)
        frame, reference = (mixture.resampled(shares, size, rng) for size in sizes)
        if predictors:
            pairs = zip(predictors, reference.points, strict=True)
            reference = replace(reference, latents=np.array([latent(u) for latent, u in pairs]))
        return finished(frame.without_repeats(), reference)

    def far_points(self, count: int, score: float, rng: np.random.Generator) -> Floats:
        """They need no weights, so they can reach it along every input, however many there are."""
        points = sobol_normals(count, self.population.inputs.dimension, rng)
        reach = score + tuning.EXPLORATION_REACH
        return (ScaledNormal.reaching(1, score).scale * points).clip(-reach, reach)

    def scaled_log_ratios(self, points: Floats, score: float) -> Floats:
        return ScaledNormal.reaching(points.shape[1], score).log_ratio(points)

    def is_open(self, points: Floats, taken: Floats) -> np.ndarray:
        return np.ones(len(points), bool)

    def places_of(self, taken: Floats) -> Integers:
        return np.empty(0, int)

    def latents_at(self, points: Floats, features: Features) -> Floats:
        return trimmed_mean(self.selection.surrogate.latents_by_model(features))

    def cell_starts(self, n: int, count: int) -> Integers:
        """The points crowd where the measures lie, so cells of equal counts are finest there."""
        return np.arange(0, n, max(n // count, 1))


def _is_reached(measure: Measure, distribution: WeightedDistribution, theta: float) -> bool:
    """Whether the measure's level, and nearly all of its influence, lie within reach of `theta`."""
    if theta < normal_score(measure.tail_probability(distribution)):
        return False
    beyond = distribution.above < special.ndtr(-theta - 1)
    for function in measure.influence_functions(distribution):
        influence = distribution.masses * np.abs(distribution.from_median(function))
        if influence[beyond].sum() > _INFLUENCE_BEYOND * influence.sum():
            return False
    return True
