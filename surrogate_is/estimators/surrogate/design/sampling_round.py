"""A round that counts: random runs with known weights, which correct the surrogate's guess."""

import numpy as np

from surrogate_is.estimators.surrogate.design.allocation import NeymanAllocation
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.design.defensive_mixture import defensive_shares
from surrogate_is.estimators.surrogate.design.pools import draw_pools
from surrogate_is.proposals.pool import GROUPS, Pool
from surrogate_is.samples.control_variate import ControlVariate
from surrogate_is.store.ledger import Batch
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.utils.checks import Floats, Integers

# The share of the runs that does not trust the error model. If that is right, they cost at most
# a quarter more variance.
DEFENSIVE_SHARE = 0.2
# The large pool places a level to about this many normal scores, so no aim is narrower.
_POOL_BLUR = 0.002
# The guess is stored in this many cells, each of which holds less than the pool's own error.
_CELLS = 4096
# No point is drawn with a chance above this, so that hardly any is drawn twice.
_MOST_CHANCE = 0.25


def sampling_round(
    design: Design, n: int, effort: float, sampler: str, rng: np.random.Generator
) -> tuple[Batch, float]:
    """`n` runs with the guess that they correct, and how many crude runs each should be worth."""
    errors, (small, large) = design.errors, draw_pools(design, n, effort, sampler, rng)
    allocation, latents = NeymanAllocation.of(errors, large, design.measures), small.latents.ravel()
    deviations = errors.deviations(small.flat_points, latents)
    blurred = np.hypot(deviations, _POOL_BLUR * small.slopes)
    variances = allocation.variances(errors.quantiles(latents, blurred))
    shares = (1 - DEFENSIVE_SHARE) * allocation.allocate(variances, small.masses, n)[0]
    chances = _chances(shares + DEFENSIVE_SHARE * defensive_shares(small, allocation), n)
    rows = draw_runs(small, chances, n, rng)

    control_variate = ControlVariate(
        *guess_cells(large, errors), errors.quantiles(latents[rows], deviations[rows])
    )
    batch = Batch(
        small.flat_points[rows].astype(float),
        small.masses[rows] / chances[rows],
        strata=in_pairs(n),
        pool_shifts=np.zeros((n, GROUPS)),
        precision=n,
        control_variate=control_variate.times(design.selection.surrogate.sign),
    )
    left = variances @ (small.masses**2 / chances.clip(min=1e-300))
    left += allocation.variances_of_guess(large) + allocation.pool_variances() / _CELLS
    return batch, float(np.exp(-np.log(n * left).mean()))


def in_pairs(n: int) -> Integers:
    """Strata of neighbours, which overstate the variance by the little that they differ."""
    return np.minimum(np.arange(n) // 2, max(n // 2 - 1, 0))


def cell_means(losses: Floats, masses: Floats, cells: Integers) -> Floats:
    """The mean loss in each of the rising `cells`. Differences from a first keep an atom exact."""
    firsts = losses[np.flatnonzero(np.diff(cells, prepend=-1))]
    rises = np.bincount(cells, masses * (losses - firsts[cells]))
    return firsts + rises / np.bincount(cells, masses).clip(min=1e-300)


def draw_runs(pool: Pool, chances: Floats, n: int, rng: np.random.Generator) -> Integers:
    """Line the points up by prediction, and draw one from each stretch with a chance of 1."""
    edges = np.cumsum(chances[pool.order])
    return pool.order[np.searchsorted(edges[:-1], np.arange(n) + rng.random(n))]


def _chances(shares: Floats, n: int) -> Floats:
    """Each point's chance of being drawn. What a capped point loses goes to the others."""
    for _ in range(4):
        shares = np.minimum(shares * (n / shares.sum()), _MOST_CHANCE)
    return shares * (n / shares.sum())


def guess_cells(pool: Pool, errors: ErrorModel) -> tuple[Floats, Floats]:
    """The pool's predictions merged into cells: their means, and their masses by group."""
    size = max(len(pool.order) // _CELLS, 1)
    losses, masses = errors.losses(pool.latents.ravel()[pool.order]), pool.masses[pool.order]
    cells, groups = np.arange(len(losses)) // size, pool.order // pool.points.shape[1]
    by_group = np.bincount(cells * GROUPS + groups, masses, (cells[-1] + 1) * GROUPS)
    by_group = by_group.reshape(-1, GROUPS).T
    return errors.on_atoms(cell_means(losses, masses, cells)), by_group * float(GROUPS)
