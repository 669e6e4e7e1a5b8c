"""A pool for explaining a measure, and its points merged into cells by their predictions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.estimators.surrogate.design.defensive_mixture import defensive_shares
from surrogate_is.estimators.surrogate.design.table import cells_by_rank
from surrogate_is.inputs.table import points_at
from surrogate_is.proposals.mixture import fit_mixture
from surrogate_is.proposals.normals import normal_score
from surrogate_is.proposals.pool import GROUPS, Pool
from surrogate_is.samples.columns import Cells
from surrogate_is.utils.checks import Floats, Integers

_TRIAL_POOL = 2**14
# Half of a pool is meant for bands around the levels, with this deviation in normal scores.
_LEVEL_BAND = 0.2
# The share of a large table's pool that its worst rows take. The other rows are sampled.
_IN_FULL = 1 / 4
# Cells are evenly spaced between these normal scores. Many columns get fewer, to save memory.
_CELL_SCORES = (-3.0, 6.0)
_CELLS = (200, 3000)
_MOST_VALUES = 10**6
_EVERY_GROUP = GROUPS


class Points(NamedTuple):
    """Each group, with the points of `_EVERY_GROUP`, is a weighted sample of the inputs' law."""

    points: Floats
    latents: Floats
    masses: Floats
    groups: Integers

    @property
    def shares(self) -> Floats:
        """The masses with all groups together."""
        return np.where(self.groups == _EVERY_GROUP, self.masses, self.masses / GROUPS) + 1e-300


def draw_points(design: Design, size: int, rng: np.random.Generator) -> Points:
    """About `size` points that cover the levels, the tail beyond them, and the body."""
    assert design.mixture is not None
    pool, allocation = design.pool, design.allocation
    # Independent points fit a mixture better than the chains' draws do.
    for n in (_TRIAL_POOL, size):
        wanted = (
            defensive_shares(pool, allocation) + _around(pool, allocation.tail_probabilities)
        ) / 2
        normals = fit_mixture(pool, wanted, design.mixture.scaled_normal, rng)
        pool = normals.draw_pool(design.selection.surrogate.latent, n, rng)
    groups = np.arange(pool.masses.size) // pool.points.shape[1]
    return Points(pool.flat_points, pool.latents.ravel(), pool.masses * GROUPS, groups)


def thin_rows(
    rows: Integers, latents: Floats, masses: Floats, size: int, rng: np.random.Generator
) -> Points:
    """A table's worst rows in full. If there are over `size`, ever fewer stand for the others."""
    order = np.argsort(-latents, kind="stable")
    in_full = len(rows) if len(rows) <= size else int(_IN_FULL * size)
    starts = cells_by_rank(len(rows), max(in_full // GROUPS, 1))
    edges = np.unique(np.r_[in_full, starts[starts > in_full], len(rows)])
    above = np.append(0.0, np.cumsum(masses[order]))
    stretches = np.diff(above[edges])
    places = above[edges[:-1]] + stretches * rng.random((GROUPS, len(stretches)))
    drawn = (np.searchsorted(above, places, side="right") - 1).clip(edges[:-1], edges[1:] - 1)
    kept = order[np.append(np.arange(in_full), drawn)]
    return Points(
        points_at(rows[kept]),
        latents[kept],
        np.append(masses[order[:in_full]], np.tile(stretches, GROUPS)),
        np.append(np.full(in_full, _EVERY_GROUP), np.repeat(np.arange(GROUPS), len(stretches))),
    )


def merge(
    pool: Points,
    quantiles: Callable[[Floats], Floats],
    columns: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> Cells:
    """`quantiles` takes severities, and `columns` takes points."""
    width, n, shares = columns(pool.points[:1]).shape[1], len(pool.masses), pool.shares
    cells = _cell_of_each(pool, int(np.clip(_MOST_VALUES // (GROUPS * width), *_CELLS)))
    count = cells.max() + 1
    places = pool.groups * count + cells
    merging = sparse.csc_array((pool.masses, (places, np.arange(n))), ((GROUPS + 1) * count, n))
    sums = np.zeros(((GROUPS + 1) * count, width))
    for block in blocks(n, width):
        sums += merging[:, block] @ columns(pool.points[block])

    def by_group(totals: Floats) -> Floats:
        *own, common = np.split(totals, GROUPS + 1)
        return np.array(own) + common

    latents = np.bincount(cells, shares * pool.latents) / np.bincount(cells, shares)
    # The first of a cell to arrive, in a race at the speeds of their masses.
    arrivals = np.argsort(np.log(rng.standard_exponential(n)) - np.log(shares))
    examples = arrivals[np.unique(cells[arrivals], return_index=True)[1]]
    grains = np.sqrt(np.bincount(cells, shares**2) * (1 - 1 / np.bincount(cells)))
    masses = by_group(merging.sum(axis=1))
    return Cells(quantiles(latents), masses, by_group(sums), columns(pool.points[examples]), grains)


def blocks(n: int, width: int) -> list[slice]:
    """A few of `n` rows at a time, so that this many columns take little memory."""
    step = max(_MOST_VALUES // width, 1)
    return [slice(start, start + step) for start in range(0, n, step)]


def _around(pool: Pool, tail_probabilities: Sequence[float]) -> Floats:
    """Shares of the points that are spread evenly among bands around these levels."""
    gaps = pool.ranks - np.array(
        [[normal_score(tail_probability)] for tail_probability in tail_probabilities]
    )
    bands = pool.masses * np.exp(-((gaps / _LEVEL_BAND) ** 2) / 2) + 1e-300
    return (bands / bands.sum(axis=1, keepdims=True)).mean(axis=0)


def _cell_of_each(pool: Points, most: int) -> Integers:
    """By the normal score of its severity. Ties stay together, and no cell is empty."""
    position = np.unique(pool.latents, return_inverse=True)[1]
    masses = np.bincount(position, pool.shares)
    ranks = -special.ndtri((np.cumsum(masses[::-1])[::-1] - masses / 2).clip(max=1 - 1e-9))
    cells = np.searchsorted(np.linspace(*_CELL_SCORES, most), ranks)
    return np.unique(cells, return_inverse=True)[1][position]
