"""The design on a scenario table, which is its own pool, so that there is nothing to tilt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from surrogate_is import tuning
from surrogate_is.engine.combining import every_run
from surrogate_is.engine.population import FinitePopulation, draw_distinct
from surrogate_is.estimators.surrogate.design.base import FULL_POOL_COST, Design, Pools
from surrogate_is.inputs.table import points_at, rows_at
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.pool import GROUPS, Pool
from surrogate_is.store.rounds import Round
from surrogate_is.surrogates.error_model import ErrorModel
from surrogate_is.surrogates.features import Features
from surrogate_is.surrogates.selection import Selection
from surrogate_is.utils.checks import Floats, Integers

# The pilot has every row down to this rank, and ever fewer below: some thousands in all.
_RANKS_IN_FULL = 1500
# Rows within this many times the mildest level's probability are predicted by the whole ensemble,
# and so is a number of rows that takes no time.
_NEAR_THE_LEVELS, _ALWAYS_AVERAGED = 10, 10_000


class RowPool(Pool):
    """Rows as a pool, whose weights need no normalising."""

    @cached_property
    def masses(self) -> Floats:
        return self.weights.ravel() / len(self.weights)

    def thinned(self, in_full: int, groups: int, rng: np.random.Generator) -> "RowPool":
        """In each group, one row by its mass from each of `cells_by_rank`, with the cell's mass."""
        order = self.order[self.masses[self.order] > 0]
        starts = cells_by_rank(len(order), in_full)
        ends, above = np.append(starts[1:], len(order)), np.cumsum(self.masses[order])
        masses = np.add.reduceat(self.masses[order], starts)
        drawn = above[ends - 1] - masses * rng.random((groups, len(starts)))
        places = np.searchsorted(above, drawn)
        kept = order[places.clip(starts, ends - 1)]
        return RowPool(self.flat_points[kept], self.latents[0, kept], np.tile(masses, (groups, 1)))


@dataclass(frozen=True, eq=False)
class TableDesign(Design):
    """Its frame has each row that has a probability, at its loss if that is known.

    Attributes
    ----------
    every_row : RowPool
        Of one group, in the table's order.
    is_unused, is_unknown : ndarray
        By the table's own rows, whether no run has been made, and whether no loss is known.
    """

    population: FinitePopulation
    every_row: RowPool
    is_unused: np.ndarray
    is_unknown: np.ndarray
    is_exhaustive = True

    @classmethod
    def build(
        cls,
        population: FinitePopulation,
        selection: Selection,
        measures: Sequence[Measure],
        rounds: Sequence[Round],
        rng: np.random.Generator,
    ) -> "TableDesign":
        rows, surrogate = population.open_rows([]), selection.surrogate
        points, valued = points_at(rows), None
        latents = _latents(selection, points, measures)
        is_unused, is_unknown = np.ones((2, len(population.inputs.ids)), bool)
        if rounds:
            made = every_run(rounds)
            valued = made.take(~np.isnan(made.losses))
            is_unused[rows_at(made.points)], is_unknown[rows_at(valued.points)] = False, False
            known = surrogate.spec.outcome(surrogate.sign * valued.losses)
            latents[np.searchsorted(rows, rows_at(valued.points))] = known
        every_row = RowPool(points[None], latents[None], population.masses_at(points)[None])
        pilot, errors = every_row.thinned(_RANKS_IN_FULL, 1, rng), ErrorModel.of(selection)
        common = population, selection, errors, measures, pilot, valued, None
        return cls(*common, every_row, is_unused, is_unknown)

    @property
    def is_learning(self) -> bool:
        return self.selection.convergence_rate > tuning.TABLE_TRAINING_RATE

    def pools(
        self, n: int, effort: float, rng: np.random.Generator, extra_cost: float = 0
    ) -> Pools:
        """The reference has the rows whose losses are unknown, thinned if they cost too much."""
        frame, points = self.every_row, self.every_row.flat_points
        masses = self.population.masses_at(points) * self.is_unknown[rows_at(points)]
        reference = replace(frame, weights=masses[None])
        if (excess := extra_cost * frame.weights.size / (effort * FULL_POOL_COST)) > 1:
            size = frame.weights.size / excess / GROUPS
            in_full = size / (1 + np.log(frame.weights.size / size))
            reference = reference.thinned(max(int(in_full), _RANKS_IN_FULL // GROUPS), GROUPS, rng)
        return Pools(frame, reference, self.allocation)

    def far_points(self, count: int, score: float, rng: np.random.Generator) -> Floats:
        points = self.every_row.flat_points[self.is_unused[rows_at(self.every_row.flat_points)]]
        ratios = self.scaled_log_ratios(points, score)
        return points[draw_distinct(np.exp(ratios - ratios.max()), count, rng)]

    def scaled_log_ratios(self, points: Floats, score: float) -> Floats:
        return self.population.scaled_log_ratios(score)[rows_at(points)]

    def is_open(self, points: Floats, taken: Floats) -> np.ndarray:
        return self.is_unused[rows_at(points)] & ~np.isin(rows_at(points), rows_at(taken))

    def places_of(self, taken: Floats) -> Integers:
        return np.searchsorted(rows_at(self.every_row.flat_points), rows_at(taken))

    def latents_at(self, points: Floats, features: Features) -> Floats:
        return self.every_row.latents[0, self.places_of(points)]

    def cell_starts(self, n: int, count: int) -> Integers:
        return cells_by_rank(n, count // 2)


def cells_by_rank(n: int, in_full: int) -> Integers:
    """Where cells start among `n` ranks: one rank each down to `in_full`, and then ever more."""
    steps = np.arange(in_full * (1 + np.log(max(n / in_full, 1))))
    ranks = np.where(steps < in_full, steps, in_full * np.exp(steps / in_full - 1))
    return np.unique(ranks[ranks < n].astype(int))


def _latents(selection: Selection, points: Floats, measures: Sequence[Measure]) -> Floats:
    """One regressor is enough for the rows that lie far below the levels."""
    surrogate = selection.surrogate
    latents = replace(surrogate, models=surrogate.models[:1]).latents(points)
    if len(surrogate.models) > 1 or selection.runners_up:
        share = min(_NEAR_THE_LEVELS * max(measure.tail_probability() for measure in measures), 1.0)
        worst = np.argsort(-latents)[: max(int(share * len(points)), _ALWAYS_AVERAGED)]
        latents[worst] = selection.ensemble_latents(points[worst])
    return latents
