"""The choice of runs from a pool: two from each stratum."""

from typing import NamedTuple

import numpy as np

from surrogate_is.checks import Floats, Integers
from surrogate_is.proposals.pool import GROUPS, Pool

_MOST_RUNS_PER_POINT = 0.25


class Choice(NamedTuple):
    """Runs chosen from a pool, with the fields of a `Sample`."""

    points: Floats
    weights: Floats
    strata: Integers
    pool_shifts: Floats


def choose_runs(
    pool: Pool, by_rank: Floats, by_place: Floats, n: int, rng: np.random.Generator
) -> Choice:
    """Stratify the pool and draw `n` runs, at least two, from it.

    Each point asks for `by_rank + by_place` runs per unit of probability. The first part follows
    the surrogate, and strata are cut along its ranking. The second is the defence against it.
    Points where that dominates get strata of their own, among points that ask for about as much.

    Runs are drawn in proportion to the pool's weights, so a stratum's runs share its probability
    equally, and a stratum that is wholly inside or outside the tail adds no error.
    """
    strata = _stratify(pool, by_rank, by_place, n)
    # An odd run, and any that strata too small to cut left over, go to the heaviest strata.
    masses = np.array([pool.masses[members].sum() for members in strata])
    sizes = np.full(len(strata), 2)
    np.add.at(sizes, np.resize(np.argsort(-masses), n - sizes.sum()), 1)

    per_group = pool.points.shape[1]
    chosen, shifts = [], []
    for members, mass, size in zip(strata, masses, sizes, strict=True):
        # Evenly spaced picks from a shuffled stratum are as good as independent, and distinct.
        members = rng.permutation(members)
        weights = pool.masses[members]
        picks = (rng.random() + np.arange(size)) * mass / size
        chosen.append(members[np.searchsorted(np.cumsum(weights)[:-1], picks)])
        shifts.append((GROUPS * np.bincount(members // per_group, weights, GROUPS) - mass) / size)
    labels = np.repeat(np.arange(len(strata)), sizes)
    points = pool.flat_points[np.concatenate(chosen)].astype(float)
    return Choice(points, (masses / sizes)[labels], labels, np.array(shifts)[labels])


def _stratify(pool: Pool, by_rank: Floats, by_place: Floats, n: int) -> list[Integers]:
    outlying, pairs = by_place > 2 * by_rank, n // 2
    demand = _capped(pool.masses * (by_rank + by_place), n)
    defence_pairs = min(round(demand[outlying].sum() / 2), pairs - 1)
    if not defence_pairs or outlying.all():
        return _cut(pool.order, demand, pairs)
    members = pool.order[outlying[pool.order]]
    bands = np.floor(np.log((by_rank + by_place)[members]))
    # Bands run up and down the ranks in turn, so a stratum across two of them holds like losses.
    along = np.arange(len(members)) * np.where(np.unique(bands, return_inverse=True)[1] % 2, -1, 1)
    defence = _cut(members[np.lexsort((along, bands))], demand, defence_pairs)
    defended = np.zeros(len(demand), dtype=bool)
    for stratum in defence:
        # A tail point that landed among heavy ones would seldom be drawn, and then weigh far too
        # much. It goes back to its rank.
        defended[stratum] = by_rank[stratum] * pool.masses[stratum].sum() < 2
    defence = [kept for stratum in defence if len(kept := stratum[defended[stratum]])]
    demand = _capped(pool.masses * np.where(outlying, by_rank, by_rank + by_place), n)
    return _cut(pool.order[~defended[pool.order]], demand, pairs - len(defence)) + defence


def _capped(demand: Floats, n: int) -> Floats:
    """Scale the demand to `n` runs, leaving several points for each run to be drawn from."""
    for _ in range(4):
        demand = np.minimum(demand * (n / demand.sum()), _MOST_RUNS_PER_POINT)
    return demand * (n / demand.sum())


def _cut(members: Integers, demand: Floats, count: int) -> list[Integers]:
    """Split `members` into `count` consecutive strata of equal demand."""
    edges = np.cumsum(demand[members])
    cuts = np.searchsorted(edges, edges[-1] * np.arange(1, count) / count)
    return [stratum for stratum in np.split(members, cuts) if len(stratum)]
