"""Where to run if the error model is not to be trusted: a defensive mixture (Hesterberg, 1995)."""

import numpy as np
from scipy import special

from surrogate_is import tuning
from surrogate_is.estimators.surrogate.design.allocation import NeymanAllocation
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.proposals.normals import normal_score
from surrogate_is.proposals.pool import Pool
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats


def defensive_shares(design: Design, pool: Pool, allocation: NeymanAllocation) -> Floats:
    """Shares of the runs, of shape (m,), that reach every point of the pool in four equal parts.

    One checks the predictions in proportion to what they add to the measures. One is spread evenly
    over the predicted normal scores up to the levels, for errors larger than foreseen. One follows
    a scaled normal, for regions that no run has met. One is the inputs' own law, which bounds the
    weights.
    """
    masses, ranks = pool.masses, pool.ranks
    mildest, deepest = (normal_score(end(allocation.tail_probabilities)) for end in (max, min))
    influences = np.abs(allocation.at_predictions(pool)) + TINY
    by_influence = masses * (influences / (influences @ masses)[:, None]).mean(axis=0)
    lowest = min(mildest, ranks.max()) - tuning.DEFENSIVE_SCORES_BELOW
    is_near = (ranks > lowest) & (ranks < deepest)
    by_rank = masses * np.exp(is_near * ranks**2 / 2) * is_near
    # This part stops growing where the inputs' own law has next to nothing left to find.
    ratios = design.scaled_log_ratios(pool.flat_points, deepest)
    ratios = ratios.clip(max=-special.log_ndtr(-deepest))
    far = masses * np.exp(ratios)
    return (by_influence + by_rank / by_rank.sum() + far / far.sum() + masses) / 4
