"""Where to run if the error model is not to be trusted."""

import numpy as np
from scipy import special

from surrogate_is.estimators.surrogate.design.allocation import NeymanAllocation
from surrogate_is.proposals.normals import ScaledNormal, normal_score
from surrogate_is.proposals.pool import Pool
from surrogate_is.utils.checks import Floats

# The defence reaches this many normal scores below the mildest level. From farther down a loss
# seldom reaches the tail.
_RANKS_BELOW = 2.0


def defensive_shares(
    pool: Pool, allocation: NeymanAllocation, ratios: Floats | None = None
) -> Floats:
    """Shares of the runs that reach every point of the pool, in four equal parts.

    One checks the guess in proportion to what it adds to the measures. One is spread evenly over
    the predicted normal scores up to the levels, for errors larger than foreseen. One follows the
    widened law, for regions that no run has met, and one the inputs' own, which bounds the weights.
    Points that are not normals come with the log `ratios` of the widened law to their own.
    """
    tail_probabilities, ranks = allocation.tail_probabilities, pool.ranks
    influences = np.abs(allocation.guessed_heights(pool)) + 1e-300
    by_influence = pool.masses * (influences / (influences @ pool.masses)[:, None]).mean(axis=0)
    lowest = min(normal_score(max(tail_probabilities)), ranks.max()) - _RANKS_BELOW
    is_near = (ranks > lowest) & (ranks < normal_score(min(tail_probabilities)))
    by_rank = pool.masses * np.exp(is_near * ranks**2 / 2) * is_near
    return (
        by_influence
        + by_rank / by_rank.sum()
        + _far_masses(pool, min(tail_probabilities), ratios)
        + pool.masses
    ) / 4


def _far_masses(pool: Pool, tail_probability: float, ratios: Floats | None) -> Floats:
    """The pool's probabilities under a law that is widened to reach this tail probability.

    It stops growing where the inputs' own law has next to nothing left to find.
    """
    score = normal_score(tail_probability)
    if ratios is None:
        ratios = ScaledNormal.reaching(pool.points.shape[2], score).log_ratio(pool.flat_points)
    masses = pool.masses * np.exp(ratios.clip(max=-special.log_ndtr(-score)))
    return masses / masses.sum()
