"""From a fitted surrogate to the next batch of runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from surrogate_is.checks import Floats
from surrogate_is.estimators.surrogate.forecast import Forecast, make_forecast
from surrogate_is.estimators.surrogate.strata import Choice, choose_runs
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.mixture import fit_mixture
from surrogate_is.proposals.normals import Widened
from surrogate_is.proposals.pool import Pool
from surrogate_is.proposals.tilting import TiltedMixture, climb
from surrogate_is.samples.law import Law
from surrogate_is.surrogates.selection import Selection

POINTS_PER_RUN = 16
_TRIAL_POOL = 2**14
_LARGEST_POOL = 2**20
# A point takes about 20 single-precision values besides its own.
_MOST_POOL_VALUES = 1e8
_POOL_MICROSECONDS = 1.2e6
# A pool is large enough once its variance is this fraction of the runs'.
_POOL_VARIANCE_SHARE = 0.05
_DOUBT_SHARE = 0.3
_LEAST_DEFENCE = 0.15


@dataclass(frozen=True, eq=False)
class Design:
    """A tilted mixture that reaches the measures, and a forecast of where runs are of most use."""

    selection: Selection
    mixture: TiltedMixture
    forecast: Forecast

    @classmethod
    def build(
        cls,
        selection: Selection,
        measures: Sequence[Measure],
        widened: Widened,
        rng: np.random.Generator,
    ) -> "Design":
        surrogate = selection.surrogate

        def is_high_enough(pool: Pool, theta: float) -> bool:
            law = Law(surrogate.recipe.target.inverse(pool.severities.ravel()), pool.masses)
            return all(_is_reached(measure, law, theta) for measure in measures)

        mixture = climb(surrogate.severity, widened, is_high_enough, rng)
        forecast = make_forecast(selection, mixture.pool, measures, mixture.thetas[-1] + 2)
        return cls(selection, mixture, forecast)

    @property
    def deepest_score(self) -> float:
        """The normal score of the most extreme level among the measures."""
        return normal_score(min(self.forecast.depths))

    def choose(
        self, n: int, is_last: bool, effort: float, sampler: str, rng: np.random.Generator
    ) -> tuple[Choice, float]:
        """Choose `n` runs, and forecast how many crude runs each of them is worth.

        `effort` scales the work spent on the pool.
        """
        forecast = self.forecast
        defence = self._defensive_share(n, is_last)
        # The defence is spread over the ranks, the inputs' own law and the widened one. What it
        # has beyond the least share goes mostly to the last, which finds what was never seen.
        reach = self.deepest_score + 1.5
        spread = ((forecast.ranks > min(reach - 4, 0)) & (forecast.ranks < reach)) / forecast.masses
        wide = 0.05 + 0.7 * (defence - _LEAST_DEFENCE) * self.selection.skill
        density: Floats = forecast.best_density(n * (1 - defence)) + n * (defence - wide) * (
            0.75 * spread / (spread @ forecast.masses) + 0.25
        )
        density = forecast.graded(density)
        pool = self._pool(density, n, effort, sampler, rng)
        by_rank = np.interp(pool.ranks, forecast.ranks, density)
        # Capping the ratio keeps the few outermost points from taking all of the widened runs.
        by_place = np.exp(self.mixture.widened.log_ratio(pool.flat_points).clip(max=7))
        by_place *= pool.ranks < normal_score(max(forecast.depths))
        by_place *= n * wide / (by_place @ pool.masses)
        by_place += forecast.density_for_doubts(pool, density, _DOUBT_SHARE * n)
        variances = forecast.run_variances(density) + forecast.pool_variances()
        gain = float(np.exp(-np.log(n * variances).mean())) if len(variances) else 1.0
        return choose_runs(pool, by_rank, by_place, n, rng), gain

    def _defensive_share(self, n: int, is_last: bool) -> float:
        """It grows as skill falls, and whenever it is cheap.

        It is cheap if the pool limits the precision anyway, or if the surrogate is still meeting
        surprises, so that later rounds will outweigh this one.
        """
        forecast = self.forecast
        runs, pool = forecast.run_variances(forecast.best_density(n)), forecast.pool_variances()
        spare = (pool / (pool + runs)).min(initial=1.0)
        learning = 0.0 if is_last else 1 - forecast.regularity
        return _LEAST_DEFENCE + 0.45 * float(max(spare, learning, 1 - self.selection.skill))

    def _pool(
        self, density: Floats, n: int, effort: float, sampler: str, rng: np.random.Generator
    ) -> Pool:
        mixture, forecast, chains = self.mixture, self.forecast, self.mixture.pool
        wanted = chains.masses * np.interp(
            chains.ranks, forecast.ranks, forecast.importance(density)
        )
        wanted /= wanted.sum()
        run_variances = forecast.run_variances(density) + 1e-30

        def relative_variance(pool: Pool) -> float:
            """The pool's variance over the runs', for the aim where that is largest."""
            # The same function of the severity for every pool, so that their errors compare.
            severities = chains.severity_at(forecast.ranks)
            scores = (np.interp(pool.severities.ravel(), severities, m) for m in forecast.means)
            return float(max(np.array(list(map(pool.variance, scores))) / run_variances, default=0))

        def size(trial: Pool, cost: float) -> int:
            dimension = mixture.widened.dimension
            affordable = effort * _POOL_MICROSECONDS / (0.4 + 0.02 * dimension + cost)
            largest = min(affordable, _LARGEST_POOL * effort, _MOST_POOL_VALUES / (dimension + 20))
            needed = trial.weights.size * relative_variance(trial) / _POOL_VARIANCE_SHARE
            return int(max(min(needed, largest), _TRIAL_POOL, POINTS_PER_RUN * n))

        cost, opinions = self.selection.surrogate.cost, self.selection.surrogate.opinions
        if sampler == "auto":
            normals = fit_mixture(chains, wanted, mixture.widened, rng)
            trial = normals.draw_pool(opinions, _TRIAL_POOL, rng)
            # A draw of a chain takes three predictions, and its variance is known only roughly.
            if relative_variance(trial) <= 10 * relative_variance(chains):
                return normals.draw_pool(opinions, int(1.4 * size(trial, cost)), rng)
        return mixture.resampled(list(mixture.shares(wanted)), size(chains, 3 * cost + 2), rng)


def normal_score(tail_probability: float) -> float:
    """The standard normal quantile with this probability above it, kept between 0 and 6.4."""
    return float(-special.ndtri(np.clip(tail_probability, 1e-10, 0.5)))


def _is_reached(measure: Measure, law: Law, theta: float) -> bool:
    """Whether the measure's level, and nearly all of its influence, lie within reach of `theta`."""
    if theta < normal_score(measure.depth(law)):
        return False
    beyond = law.above < special.ndtr(-theta - 1)
    for aim in measure.aims(law):
        influence = law.masses * np.abs(aim - aim[law.locate(0.5)])
        if influence[beyond].sum() > 2e-3 * influence.sum():
            return False
    return True
