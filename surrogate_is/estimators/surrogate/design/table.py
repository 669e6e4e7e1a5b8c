"""What a surrogate says of every row of a scenario table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from surrogate_is.engine.population import draw_distinct, open_rows
from surrogate_is.estimators.surrogate.design.base import Design
from surrogate_is.inputs.table import ScenarioTable, points_at, rows_at
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.normals import ScaledNormal
from surrogate_is.proposals.pool import Pool
from surrogate_is.store.ledger import Round
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats, Integers

# A lesson looks at every row down to this rank, and at ever fewer below: some thousands in all.
_RANKS_IN_FULL = 1500
# Rows within this many times the mildest level's probability get every regressor's opinion, and so
# does a number of rows that takes no time.
_NEAR_THE_LEVELS = 10
_ALWAYS_AVERAGED = 10_000


class RowPool(Pool):
    """Rows as a pool of one group, whose weights are exact."""

    @classmethod
    def of(cls, rows: Integers, latents: Floats, masses: Floats) -> "RowPool":
        return cls(points_at(rows)[None], latents[None], masses[None])

    @cached_property
    def masses(self) -> Floats:
        return self.weights[0]


def cells_by_rank(n: int, in_full: int) -> Integers:
    """Where cells start among `n` ranks: one rank each at first, and then ever more."""
    steps = np.arange(in_full * (1 + np.log(max(n / in_full, 1))))
    ranks = np.where(steps < in_full, steps, in_full * np.exp(steps / in_full - 1))
    return np.unique(ranks[ranks < n].astype(int))


def widened_ratios(table: ScenarioTable, score: float) -> Floats:
    """The log of how much more often each row would occur, were the table's law widened."""
    radii, dimension = table._radii
    return ScaledNormal.reaching(dimension, score).log_ratio(radii[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class RowDesign(Design):
    """The table is the pool, so there is nothing to tilt.

    Attributes
    ----------
    every_row : RowPool
        Each row that has a probability, at its loss if that is known, or else its prediction.
    losses : ndarray
        The known losses of those rows, and NaN for the others.
    is_open : ndarray
        By the table's own rows, whether no run has been made.
    """

    table: ScenarioTable
    every_row: RowPool
    losses: Floats
    is_open: np.ndarray

    @classmethod
    def of_table(
        cls,
        table: ScenarioTable,
        selection: Selection,
        measures: Sequence[Measure],
        rounds: Sequence[Round],
        rng: np.random.Generator,
    ) -> "RowDesign":
        surrogate, rows = selection.surrogate, np.flatnonzero(table.masses > 0)
        losses, is_open = np.full(len(table.ids), np.nan), np.zeros(len(table.ids), bool)
        is_open[open_rows(table, [one.batch.points for one in rounds])] = True
        for one in rounds:
            losses[rows_at(one.batch.points)] = surrogate.sign * one.losses
        losses, latents = losses[rows], _latents(selection, rows, measures)
        known = ~np.isnan(losses)
        latents[known] = surrogate.spec.target(losses[known])
        every_row = RowPool.of(rows, latents, table.masses[rows])
        return cls(
            selection,
            ErrorModel.of(selection),
            _thinned(every_row, is_open[rows], rng),
            measures,
            table=table,
            every_row=every_row,
            losses=losses,
            is_open=is_open,
        )

    @cached_property
    def blurred_variances(self) -> Floats:
        return self._variances(self.deviations)

    def far_points(self, count: int, score: float, rng: np.random.Generator) -> Floats:
        rows = np.flatnonzero(self.is_open)
        ratios = widened_ratios(self.table, score)[rows]
        return points_at(rows[draw_distinct(np.exp(ratios - ratios.max()), count, rng)])

    def may_run(self, points: Floats, picked: Floats) -> np.ndarray:
        return self.is_open[rows_at(points)] & ~np.isin(rows_at(points), rows_at(picked))

    def _variances(self, deviations: Floats) -> Floats:
        return super()._variances(deviations) * self.is_open[rows_at(self.pool.flat_points)]


def _latents(selection: Selection, rows: Integers, measures: Sequence[Measure]) -> Floats:
    """One regressor is enough for the rows that lie far below the levels."""
    surrogate = selection.surrogate
    first = replace(surrogate, regressors=surrogate.regressors[:1])
    latents = first.latent(points_at(rows))
    if len(surrogate.regressors) > 1 or selection.rivals:
        share = min(_NEAR_THE_LEVELS * max(one.tail_probability() for one in measures), 1.0)
        count = max(int(share * len(rows)), _ALWAYS_AVERAGED)
        worst = np.argsort(-latents)[:count]
        latents[worst] = selection.joint_latent(points_at(rows[worst]))
    return latents


def _thinned(pool: RowPool, is_open: np.ndarray, rng: np.random.Generator) -> RowPool:
    """The valued rows, and one of the others from each cell of ranks, with the cell's mass."""
    order, valued = pool.order[is_open[pool.order]], np.flatnonzero(~is_open)
    starts = cells_by_rank(len(order), _RANKS_IN_FULL)
    sizes = np.diff(starts, append=len(order))
    kept = np.append(order[starts + rng.integers(sizes)], valued)
    masses = np.append(np.add.reduceat(pool.masses[order], starts), pool.masses[valued])
    return RowPool.of(rows_at(pool.flat_points)[kept], pool.latents[0, kept], masses)
