"""The two pools of an audit: a large one for the first guess, and a small one for the runs."""

from typing import NamedTuple

import numpy as np

from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.design.defensive_mixture import defensive_shares
from surrogate_is.proposals.mixture import fit_mixture
from surrogate_is.proposals.pool import Pool
from surrogate_is.utils.checks import Floats

# The small pool has this many points for each run, within limits, so that draws are distinct.
_POINTS_PER_RUN = 16
_SMALL_POOL = (2**15, 2**18)
_LARGE_POOL = (2**14, 2**20)
# Memory allows this many single-precision values. A point takes some besides its own.
_MOST_VALUES = 10**8
_VALUES_PER_POINT = 20
# Nominal microseconds: for a full pool, and for drawing and weighing a point and each of its axes.
_FULL_POOL_COST = 2.2e6
_POINT_COST, _AXIS_COST = 0.4, 0.02
# A draw of a chain takes this many predictions, and emcee's own microseconds.
_CHAIN_PREDICTIONS, _CHAIN_COST = 3, 2.0
# A pool is large enough once its variance is this share of the runs'.
_VARIANCE_SHARE = 0.05
# The chains' draws are dearer, and their variance is known only roughly. So they are used only
# where they seem this many times more precise than the fitted normals.
_CHAIN_HANDICAP = 5


class Pools(NamedTuple):
    """Each is a weighted sample of the inputs' law, independent of the other."""

    small: Pool
    large: Pool


def most_runs(dimension: int) -> int:
    """The largest audit whose small pool fits in memory with all of its points per run."""
    return _MOST_VALUES // (_POINTS_PER_RUN * dimension)


def draw_pools(
    design: Design, n: int, effort: float, sampler: str, rng: np.random.Generator
) -> Pools:
    """The pools for an audit of `n` runs. `effort` scales the work on the large one."""
    mixture, allocation, chains = design.mixture, design.allocation, design.pool
    assert mixture is not None
    surrogate, dimension = design.selection.surrogate, chains.points.shape[2]
    left = design.variances_left(n) + 1e-300

    def relative_variance(pool: Pool) -> float:
        """The pool's variance over the runs', for the aim where that is largest."""
        return float((allocation.variances_of_guess(pool) / left).max())

    def influence(pool: Pool) -> Floats:
        """The shares in which a pool's points give the guess its least variance."""
        priorities = 1 / (left + allocation.pool_variances())
        shares = pool.masses * (np.sqrt(priorities @ allocation.guessed_heights(pool) ** 2) + 1e-30)
        return shares / shares.sum()

    def large_size(trial: Pool, cost: float) -> int:
        affordable = effort * _FULL_POOL_COST / (_POINT_COST + _AXIS_COST * dimension + cost)
        needed = trial.weights.size * relative_variance(trial) / _VARIANCE_SHARE
        return int(max(min(2 * needed, affordable, effort * _LARGE_POOL[1], room), _LARGE_POOL[0]))

    room = _MOST_VALUES // (dimension + _VALUES_PER_POINT)
    size = max(min(_POINTS_PER_RUN * n, _SMALL_POOL[1], room), _SMALL_POOL[0], 2 * n)
    # Half of the points go where the runs will be wanted, and half where the measures lie.
    predictive_variances = allocation.allocate(design.blurred_variances, chains.masses, n)[0]
    wanted = (predictive_variances + defensive_shares(chains, allocation)) / 4 + influence(
        chains
    ) / 2
    if sampler == "auto":
        normals = fit_mixture(chains, wanted, mixture.scaled_normal, rng)
        small = normals.draw_pool(surrogate.latent, size, rng)
        if relative_variance(small) <= _CHAIN_HANDICAP * relative_variance(chains):
            size = large_size(small, surrogate.cost)
            if size > 2 * small.weights.size:
                # Independent points fit a mixture better than the chains' draws do.
                normals = fit_mixture(small, influence(small), mixture.scaled_normal, rng)
            return Pools(small, normals.draw_pool(surrogate.latent, size, rng))
    shares = list(mixture.shares(wanted))
    sizes = size, large_size(chains, _CHAIN_PREDICTIONS * surrogate.cost + _CHAIN_COST)
    return Pools(*(mixture.resampled(shares, size, rng) for size in sizes))
